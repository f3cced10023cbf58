"""VPL: the vectorised, penalised logistic regression."""

from collections.abc import Callable, Iterator

import numpy as np

from experiments.baselines.base import FeatureRival


class VPL(FeatureRival):
    """L1 logistic regression on every standardised pixel of every modality."""

    def _feature_maps(self, X: np.ndarray) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
        yield _pixels


def _pixels(images: np.ndarray) -> np.ndarray:
    return images.reshape(len(images), -1)
