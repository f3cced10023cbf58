"""The paper's two models of the stacked tensor, in which modality is one more mode."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

import imtl_jax as imtl
from experiments.baselines.base import FeatureRival, Rival


def stack(images: np.ndarray) -> np.ndarray:
    """Turns (N, M, p_1, ..., p_D) into one modality, (N, 1, M, p_1, ..., p_D), if M > 1."""
    return (images if images.shape[1] == 1 else images[:, None]).astype(np.float32)


class HOCPD(FeatureRival):
    """CP decomposition of the stacked tensor, then an L1 logistic model of the subjects' weights.

    Args:
        ranks: Candidates for the rank.
        random_state: Seeds the decomposition's start.
    """

    def __init__(self, ranks: Sequence[int] = (3, 11, 20), random_state: int = 0) -> None:
        self.ranks = ranks
        self.random_state = random_state

    def _feature_maps(self, X: np.ndarray) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
        key, stacked = jax.random.key(self.random_state), stack(X)
        for rank in self.ranks:
            result = imtl.fit(key, stacked, rank=rank, individual=False)
            yield functools.partial(_weights, result.layers.bases)


def _weights(bases: Sequence[jax.Array], images: np.ndarray) -> np.ndarray:
    return np.asarray(imtl.encode(bases, stack(images), individual=False).weights)


class StackedIMTL(Rival):
    """The single-modality IMTL model of the stacked tensor, with the paper's features.

    Args:
        random_state: Seeds the decomposition's start.
        rank: As in `IMTLClassifier`.
        penalty: Likewise.
    """

    def __init__(self, random_state: int = 0, rank: Any = None, penalty: Any = None) -> None:
        self.random_state = random_state
        self.rank = rank
        self.penalty = penalty

    def _fit(self, X: np.ndarray, y: np.ndarray, X_val: np.ndarray, y_val: np.ndarray) -> None:
        self.model_ = imtl.IMTLClassifier(features="paper", **self.get_params())
        self.model_.fit(stack(X), y, X_val=stack(X_val), y_val=y_val)

    def _logits(self, X: np.ndarray) -> np.ndarray:
        chances = self.model_.predict_proba(stack(X)).clip(1e-12)
        return np.log(chances[:, 1] / chances[:, 0])
