"""MPCA: marginal principal components of each modality."""

import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from experiments.baselines.base import FeatureRival


class MPCA(FeatureRival):
    """Projects each modality on the leading principal axes of each of its spatial modes.

    The scores of all modalities enter one L1 logistic model.

    Args:
        ranks: Candidates for the number of axes a mode.
    """

    def __init__(self, ranks: Sequence[int] = (1, 2, 4, 8)) -> None:
        self.ranks = ranks

    def _feature_maps(self, X: np.ndarray) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
        centred = X.astype(np.float32) - X.mean(0, np.float32)
        axes = [
            [principal_axes(modality, mode) for mode in range(1, modality.ndim)]
            for modality in centred.swapaxes(0, 1)
        ]
        for rank in self.ranks:
            yield functools.partial(_scores, [[a[:, :rank] for a in each] for each in axes])


def principal_axes(tensor: np.ndarray, mode: int) -> np.ndarray:
    """Returns the left singular vectors of one unfolding, as columns with the leading one first."""
    unfolded = np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)
    return np.linalg.eigh(unfolded @ unfolded.T).eigenvectors[:, ::-1]


def _scores(axes: list[list[np.ndarray]], images: np.ndarray) -> np.ndarray:  # (N, M rank^D)
    scores = []
    for core, each in zip(images.swapaxes(0, 1), axes, strict=True):
        for mode_axes in reversed(each):
            core = np.moveaxis(core @ mode_axes, -1, 1)
        scores.append(core.reshape(len(images), -1))
    return np.hstack(scores)
