"""The members of the default head: ridge regressions that differ in how they weight features.

A member gives the terms of feature f the prior variance `relevance[f]`, and these sum to 1. Equal
shares make plain ridge regression; one large share makes a model of one feature.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

PENALTIES = (0.25, 1.0, 4.0)  # Noise variance over prior variance.
# A feature's relevance is its own likelihood to this power.
_FOCUS = {
    "all features": 0.0,
    "the better features": 0.1,
    "the best few features": 0.3,
    "the best feature": 1.0,
}
_EVIDENCE_CAP = 100  # Subjects. With more, every focus but the first would leave one feature.
_NEGLIGIBLE = 1e-7


class Sample(NamedTuple):
    """Subjects with known targets."""

    terms: np.ndarray  # (n, 2F): the standardised features, then their distances from the mean
    targets: np.ndarray  # (n, K): one-hot classes, or one column of numbers
    training: np.ndarray  # (n,), false for validation subjects

    def take(self, subjects: np.ndarray) -> "Sample":
        return Sample._make(field[subjects] for field in self)


def balance(targets: np.ndarray) -> np.ndarray:
    """Weights `(n,)` that sum to 1 and give each class the same total."""
    weights = 1 / (targets @ targets.sum(0)) if targets.shape[1] > 1 else np.ones(len(targets))
    return weights / weights.sum()


def member_names(groups: np.ndarray) -> list[str]:
    """In the order of `fit_members`."""
    return [*_FOCUS, "all features, the best foremost", *(f"{g} alone" for g in np.unique(groups))]


def fit_members(sample: Sample, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each member at each penalty: coefficients `(members · penalties, 2F, K)`, intercepts."""
    terms, targets, _ = sample.take(sample.training)
    weights = balance(targets)
    centre, level = weights @ terms, weights @ targets
    root = np.sqrt(len(weights) * weights)[:, None]
    x, y = root * (terms - centre), root * (targets - level)
    gram = x.T @ x if len(x) > x.shape[1] else None
    coefs = np.concatenate([_ridge(x, y, gram, np.tile(r, 2)) for r in _relevances(sample, groups)])
    # A fold that lacks a class must not count against that class, so the classes start level.
    start = level if len(level) == 1 else 1 / len(level)
    return coefs, start - centre @ coefs


def _relevances(sample: Sample, groups: np.ndarray) -> list[np.ndarray]:  # each (F,)
    x, y = (a - a.mean(0) for a in (sample.terms[:, : len(groups)], sample.targets))
    sizes = np.outer((x**2).sum(0), (y**2).sum(0))
    explained = (x.T @ y) ** 2 / (sizes + np.finfo(float).tiny)
    likelihood = -min(len(x), _EVIDENCE_CAP) / 2 * np.log(1 - 0.999 * np.minimum(explained, 1))
    # Each class spends an equal share on the features that tell it from the others.
    focused = [softmax(focus * likelihood, axis=0).mean(1) for focus in _FOCUS.values()]
    alone = [(groups == group) / np.sum(groups == group) for group in np.unique(groups)]
    return [*focused, np.mean(focused, 0), *alone]


def _ridge(
    x: np.ndarray, y: np.ndarray, gram: np.ndarray | None, relevance: np.ndarray
) -> np.ndarray:  # (penalties, 2F, K)
    """Minimises `‖y - x b‖² + penalty Σ b² / relevance`, on the smaller side of the used columns.

    `gram` is `xᵀx`, where it is worth sharing between members.
    """
    used = np.flatnonzero(relevance > _NEGLIGIBLE)
    root, columns = np.sqrt(relevance[used])[:, None], x[:, used].T

    def solve(gram: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.stack([np.linalg.solve(gram + p * np.eye(len(gram)), right) for p in PENALTIES])

    coefs = np.zeros((len(PENALTIES), x.shape[1], y.shape[1]))
    if len(used) > len(x):
        scaled = root * columns
        coefs[:, used] = root * (scaled @ solve(scaled.T @ scaled, y))
    else:
        block = columns @ columns.T if gram is None else gram[np.ix_(used, used)]
        coefs[:, used] = root * solve(root * block * root.T, root * (columns @ y))
    return coefs
