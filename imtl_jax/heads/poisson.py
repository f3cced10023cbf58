"""A head for counts and skewed positive responses: the log of the mean is linear."""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from imtl_jax.heads.fitted import Scaling

_CLIP = 4.0  # In standard deviations, as one wild feature would explode under the exponential.


class PoissonHead(NamedTuple):
    scaling: Scaling
    coef: np.ndarray  # (F, 1)
    intercept: np.ndarray  # (1,)

    def outputs(self, features: np.ndarray) -> np.ndarray:
        return np.exp(self.scaling.apply(features).clip(-_CLIP, _CLIP) @ self.coef + self.intercept)

    def slopes(self, features: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """They ignore the clip, or the most striking features would give no evidence."""
        return (directions * self.outputs(features)) @ self.coef.T * self.scaling.gain


def train_poisson(features: np.ndarray, targets: np.ndarray, _: int, c: float) -> PoissonHead:
    """With an L2 penalty of 1 / c, which does not depend on the response's unit."""
    from sklearn.linear_model import PoissonRegressor

    scaling, unit = Scaling.of(features), targets.mean()
    if not unit:  # A fold may hold nothing but zeros.
        return PoissonHead(scaling, np.zeros((features.shape[1], 1)), np.full(1, -20.0))
    # The solution lies in the span of the subjects, which are usually fewer than the features.
    left, sizes, right = np.linalg.svd(scaling.apply(features).clip(-_CLIP, _CLIP), False)
    model = PoissonRegressor(alpha=1 / (c * len(targets)), solver="newton-cholesky", tol=1e-8)
    model.fit(left * sizes, targets / unit)
    return PoissonHead(scaling, (model.coef_ @ right)[:, None], np.log([unit]) + model.intercept_)


def deviance(means: np.ndarray, targets: np.ndarray) -> float:
    """The mean Poisson deviance of predictions `(n, 1)`."""
    return float(2 * np.mean(xlogy(targets, targets / means[:, 0]) - targets + means[:, 0]))


def check_counts(name: str, targets: np.ndarray) -> None:
    if targets.min() < 0:
        raise ValueError(
            f"the Poisson head needs responses from 0 up, but {name} is {targets.min():g} for "
            f"subject {targets.argmin()}"
        )
