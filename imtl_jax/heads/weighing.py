"""How much say each member and each family gets, from its guesses of subjects that it did not see.

Guesses `(V, n, K)` and the truth `(n, K)` are both less the truth's level. The subjects' weights
`(n,)` sum to 1.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

_TEMPER = 0.25  # Members are weighted by this power of their likelihood; 1 would nearly pick one.
_SHARING = 0.1  # A ridge, in units of the noise, so that families that agree share their weight.
_TINY = np.finfo(float).tiny


class Votes(NamedTuple):
    """Each `(V,)`."""

    weights: np.ndarray  # They sum to 1.
    slopes: np.ndarray  # the multiple of a variant's guesses that comes nearest the truth
    explained: np.ndarray  # the share of the truth's variance that this explains


def weigh_members(guesses: np.ndarray, truth: np.ndarray, weights: np.ndarray) -> Votes:
    """A family's members are rival accounts of the same features, so they are averaged."""
    agreement = np.maximum((guesses * truth).sum(2) @ weights, 0)
    # A member that points the wrong way keeps a trace of its own direction, never the reverse.
    slopes = np.maximum(agreement / ((guesses**2).sum(2) @ weights + _TINY), 1e-3)
    explained = np.minimum(slopes * agreement / (weights @ (truth**2).sum(1) + _TINY), 1)
    likelihood = -len(truth) / 2 * np.log(1 - explained + 1e-12)
    return Votes(softmax(_TEMPER * likelihood), slopes, explained)


def weigh_families(guesses: np.ndarray, truth: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Families know different things, so they are added: weights `(V,)` that sum to 1.

    This is least squares with no negative weight, less one standard error. A family therefore has
    a say only if it adds more to the others than luck would, however many features it has.
    """
    from scipy.optimize import nnls

    root = np.sqrt(weights)[:, None]
    x, y = (root * guesses).reshape(len(guesses), -1), (root * truth).ravel()
    sizes = np.linalg.norm(x, axis=1) + _TINY
    x, y = x / sizes[:, None], y / (np.linalg.norm(y) + _TINY)
    agreement = x @ y
    if agreement.max() < 1e-6:  # None is of any use.
        return np.full(len(x), 1 / len(x))
    ridge = _SHARING * max(1 - agreement.max() ** 2, 1e-6)
    lower = np.linalg.cholesky(x @ x.T + ridge * np.eye(len(x)))

    def solve(right: np.ndarray) -> np.ndarray:
        return nnls(lower.T, np.linalg.solve(lower, right))[0]

    freedom = len(truth) * max(truth.shape[1] - 1, 1)
    error = np.linalg.norm(y - solve(agreement) @ x) / np.sqrt(freedom)
    found = solve(agreement - min(error, 0.9 * agreement.max())) / sizes
    return found / found.sum()
