"""TR: the logistic tensor regression of Zhou, Li and Zhu (JASA 2013)."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
from scipy.linalg import khatri_rao

from experiments.baselines.base import ModalityScaler, Rival, demerit, log_loss, logistic
from experiments.baselines.mpca import principal_axes

_SWEEPS = 6
_TOLERANCE = 0.02


class TensorRegression(Rival):
    """logit P(y = 1) = α + <B, X>, where the coefficients B of the stacked tensor have CP rank R.

    Block relaxation fits one factor matrix at a time, each by a penalised logistic regression.

    Args:
        ranks: Candidates for R.
        penalties: Candidate pairs of a penalty on the factors and its L1 ratio, 1 or 0.
    """

    def __init__(
        self,
        ranks: Sequence[int] = (1, 2, 3),
        penalties: Sequence[tuple[float, float]] = ((3, 1), (0.5, 1), (30, 0)),
    ) -> None:
        self.ranks = ranks
        self.penalties = penalties

    def _fit(self, X: np.ndarray, y: np.ndarray, X_val: np.ndarray, y_val: np.ndarray) -> None:
        self.scaler_ = ModalityScaler(X)
        X = self.scaler_(X)
        self.mean_ = X.mean(0)
        X -= self.mean_
        validation = self._rows(X_val)
        # The gradient at B = 0 is the difference of the class means: start from its axes.
        difference = X[y == 1].mean(0) - X[y == 0].mean(0)
        axes = [principal_axes(difference, mode) for mode in range(difference.ndim)]
        unfoldings = [
            np.moveaxis(X, mode + 1, 1).reshape(len(X) * size, -1)
            for mode, size in enumerate(X.shape[1:])
        ]
        fits = [
            _relax(unfoldings, y, [a[:, np.arange(rank) % len(a)] for a in axes], *penalty)
            for rank, penalty in itertools.product(self.ranks, self.penalties)
        ]
        self.factors_, self.intercept_ = min(
            fits, key=lambda fit: demerit(validation @ _coefficients(fit[0]) + fit[1], y_val)
        )

    def _logits(self, X: np.ndarray) -> np.ndarray:
        return self._rows(X) @ _coefficients(self.factors_) + self.intercept_

    def _rows(self, X: np.ndarray) -> np.ndarray:
        return (self.scaler_(X) - self.mean_).reshape(len(X), -1)


def _coefficients(factors: list[np.ndarray]) -> np.ndarray:  # vec(B)
    return functools.reduce(khatri_rao, factors).sum(1, np.float32)


def _relax(
    unfoldings: list[np.ndarray],  # For each mode, (N p_d, the other pixels)
    y: np.ndarray,
    factors: list[np.ndarray],  # For each mode, (p_d, R)
    penalty: float,
    l1_ratio: float,
) -> tuple[list[np.ndarray], float]:
    order = 1 if l1_ratio else 2
    previous = np.inf
    for _ in range(_SWEEPS):
        for mode in reversed(range(len(factors))):
            others = functools.reduce(khatri_rao, factors[:mode] + factors[mode + 1 :])
            design = (unfoldings[mode] @ others.astype(np.float32)).reshape(len(y), -1)
            slopes, intercept = logistic(design, y, penalty, l1_ratio)
            factors[mode] = slopes.reshape(factors[mode].shape)
        # Among the rescalings that leave B alone, equal norms have the least penalty.
        norms = np.array([np.linalg.norm(factor, order, axis=0) for factor in factors])
        common = norms.prod(0) ** (1 / len(factors))
        factors = [f * common / np.where(n > 0, n, 1) for f, n in zip(factors, norms, strict=True)]
        objective = len(y) * log_loss(design @ slopes + intercept, y)
        objective += penalty * len(factors) * np.sum(common**order) / order
        if previous - objective < _TOLERANCE * objective:
            break
        previous = objective
    return factors, intercept
