"""Linear models in closed form, cross-validated on hundreds of labellings at once."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from imtl_jax.heads.fitted import Scaling
from imtl_jax.heads.folds import Fold
from imtl_jax.heads.members import FOCUS, log_likelihood

_CLIP = 3.0  # In standard deviations.
_MOST_VALUES = 2**21


class FoldFeatures(NamedTuple):
    """One fold's features, which owe nothing to any label."""

    train: np.ndarray  # (N - n, F), in rising order of the subjects
    test: np.ndarray  # (n, F)


def agreements(
    features: Sequence[FoldFeatures],
    folds: Sequence[Fold],
    groups: np.ndarray,  # (N,)
    targets: np.ndarray,  # (P, N, K) one-hot classes, or responses with K = 1
) -> np.ndarray:  # (P,)
    """For each labelling, the best correlation of a model's held-out predictions with it.

    The four models range from a ridge regression on all features to nearly the best feature alone.
    Every group has the same weight.
    """
    _, units, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    weights = 1 / (sizes[units] * len(sizes))
    guesses = np.zeros((1 + len(FOCUS), *targets.shape))
    for fold, (train, test) in zip(features, folds, strict=True):
        predict = _models(fold, weights[train] / weights[train].sum(), len(set(units[train])))
        step = max(1, _MOST_VALUES // (fold.train.shape[1] * targets.shape[2]))
        for start in range(0, len(targets), step):
            some = slice(start, start + step)
            guesses[:, some, test] = predict(targets[some, train])
    guesses, truth = (a - (weights @ a)[..., None, :] for a in (guesses, targets))

    def inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (a * b).sum(axis=-1) @ weights

    scale = np.sqrt(inner(guesses, guesses) * inner(truth, truth))
    return np.max(inner(guesses, truth) / np.where(scale > 0, scale, np.inf), axis=0)


def _models(
    fold: FoldFeatures, weights: np.ndarray, count: int
) -> Callable[[np.ndarray], np.ndarray]:
    """From training targets (P, N - n, K) to each model's predictions (models, P, n, K)."""
    standard = [Scaling.of(fold.train).apply(x).clip(-_CLIP, _CLIP) for x in fold]
    seen, new = (np.hstack([z, np.abs(z)]) for z in standard)  # A class may stray either way.
    centre = weights @ seen
    spread = np.sqrt(weights @ (seen - centre) ** 2)
    seen, new = ((x - centre) / np.where(spread > 1e-9, spread, np.inf) for x in (seen, new))
    root = np.sqrt(weights)[:, None]
    left, values, right = np.linalg.svd(root * seen, full_matrices=False)
    shrunk = new @ right.T * (values / (values**2 + seen.shape[1] / count))

    def predict(targets: np.ndarray) -> np.ndarray:
        y = np.moveaxis(targets - (weights @ targets)[:, None], 1, 0).reshape(len(seen), -1)
        slopes = seen.T @ (weights[:, None] * y)  # (2F, P K), of each term alone
        likelihood = log_likelihood(slopes**2 / (weights @ y**2 + np.finfo(float).tiny), count)
        ridge = shrunk @ (left.T @ (root * y))
        each = [ridge, *(new @ (softmax(f * likelihood, axis=0) * slopes) for f in FOCUS.values())]
        return np.reshape(each, (len(each), len(new), len(targets), -1)).swapaxes(1, 2)

    return predict
