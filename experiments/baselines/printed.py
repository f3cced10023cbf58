"""The paper as printed: the loops of Algorithm 1, then an L1 model tuned by its error rate."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np

import imtl_jax as imtl
from experiments.baselines.base import FeatureRival


class PrintedIMTL(FeatureRival):
    """The paper's features on bases from `schedule="paper"`, with the head of its rivals.

    Args:
        rank: One, or candidates. The default is the estimators' grid for the paper's features.
        penalty: Likewise.
        random_state: Seeds the decomposition's start.
    """

    def __init__(
        self,
        rank: int | Sequence[int] = (3, 12),
        penalty: float | Sequence[float] = (1.0, 100.0),
        random_state: int = 0,
    ) -> None:
        self.rank = rank
        self.penalty = penalty
        self.random_state = random_state

    def _feature_maps(self, X: np.ndarray) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
        key, images = jax.random.key(self.random_state), X.astype(np.float32)
        for rank, penalty in itertools.product(np.ravel(self.rank), np.ravel(self.penalty)):
            result = imtl.fit(key, images, rank=rank, penalty=penalty, schedule="paper")
            yield functools.partial(_features, result.layers.bases, penalty)


def _features(bases: Sequence[jax.Array], penalty: float, images: np.ndarray) -> np.ndarray:
    layers = imtl.encode(bases, images.astype(np.float32), penalty=penalty, tol=1e-6)
    return np.asarray(imtl.paper_features(layers))
