"""The members of the default head: ridge regressions that differ in how they weight features.

A member gives the terms of feature f the prior variance `relevance[f]`, and these sum to 1. Equal
shares make plain ridge regression; one large share makes a model of one feature. A variant is a
member at one penalty, and V counts them.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from imtl_jax.heads.folds import Fold
from imtl_jax.heads.targets import class_weights

PENALTIES = (0.25, 1.0)  # Noise variance over prior variance.
# A feature's relevance is its own likelihood to this power.
FOCUS = {"the better features": 0.1, "the best few features": 0.3, "the best feature": 1.0}
_EVIDENCE_CAP = 100  # Subjects count up to this; beyond it, each focus would keep one feature.
_NEGLIGIBLE = 1e-7
_REFERENCES = 1024  # The most features that each one is compared with.
_FEW = 150  # Up to so many subjects, all the members' kernels together are quick and small.


class Sample(NamedTuple):
    """Subjects with known targets."""

    terms: np.ndarray  # (n, 2F): the standardised features, then their distances from the mean
    targets: np.ndarray  # (n, K): one-hot classes, or one column of numbers
    training: np.ndarray  # (n,), false for validation subjects

    def take(self, subjects: np.ndarray) -> "Sample":
        return Sample._make(field[subjects] for field in self)


class Prior(NamedTuple):
    """What is known of the features without labels. Each is `(F,)`."""

    groups: np.ndarray
    trust: np.ndarray  # positive; the dense members' relevances are multiplied by it

    @classmethod
    def of(cls, groups: np.ndarray, features: np.ndarray) -> "Prior":
        """Trusts a standardised feature `(n, F)` by the root of how many others bear it out.

        One that resembles no other is more often noise. Each other counts by its correlation to
        the fourth power, which chance correlations hardly add to.
        """
        x = (features / np.sqrt(len(features))).astype(np.float32)
        some = np.random.default_rng(0).permutation(len(groups))[:_REFERENCES]
        squares = (x[:, some].T @ x) ** 2
        squares[np.arange(len(some)), some] = 0
        kin = np.einsum("rf,rf->f", squares, squares).astype(float) * len(groups) / len(some)
        return cls(groups, np.sqrt(1 + kin))


def balance(targets: np.ndarray) -> np.ndarray:  # (n,)
    """`class_weights` for a sample's targets `(n, K)`. A response counts as one class."""
    return class_weights(targets.argmax(1))


def member_names(groups: np.ndarray) -> list[str]:
    """In the order of `fit_members` and `cross_validate`."""
    alone = (f"{group} alone" for group in np.unique(groups))
    return ["all features", *FOCUS, "all features, the best foremost", *alone]


def fit_members(sample: Sample, prior: Prior) -> tuple[np.ndarray, np.ndarray]:
    """Each variant's coefficients `(V, 2F, K)` and intercepts `(V, K)`."""
    terms, targets, _ = sample.take(sample.training)
    weights = balance(targets)
    centre, level = weights @ terms, weights @ targets
    root = np.sqrt(len(weights) * weights)[:, None]
    x, y = root * (terms - centre), root * (targets - level)
    gram = x.T @ x if len(x) > x.shape[1] else None
    even, *alone = _fixed_relevances(prior)
    focused = [even, *_focused_relevances(sample, prior, slice(None))]
    relevances = [*focused, np.mean(focused, 0), *alone]
    coefs = np.concatenate([_ridge(x, y, gram, np.tile(r, 2)) for r in relevances])
    return coefs, _start(level) - centre @ coefs


def cross_validate(sample: Sample, prior: Prior, folds: list[Fold]) -> np.ndarray:
    """Each variant's predictions `(V, n, K)` of the unseen subjects, fold after fold."""
    if len(sample.terms) <= _FEW:
        return _cross_validate_kernels(sample, prior, folds)
    fits = ((fit_members(sample.take(kept), prior), unseen) for kept, unseen in folds)
    return np.concatenate([sample.terms[new] @ a + b[:, None] for (a, b), new in fits], 1)


def _cross_validate_kernels(sample: Sample, prior: Prior, folds: list[Fold]) -> np.ndarray:
    """The same from inner products between subjects, most of which serve every fold."""
    even, *alone = (_kernel(sample.terms, each) for each in _fixed_relevances(prior))
    guesses = []
    for kept, unseen in folds:
        relevances = _focused_relevances(sample, prior, kept)
        focused = [even, *(_kernel(sample.terms, relevance) for relevance in relevances)]
        kernels = np.stack([*focused, np.mean(focused, 0), *alone])
        taught = kept[sample.training[kept]]
        guesses.append(_kernel_ridge(kernels[:, :, taught], sample.targets, taught, unseen))
    return np.concatenate(guesses, 1)


def _fixed_relevances(prior: Prior) -> list[np.ndarray]:  # each (F,)
    """Of all the features, and then of each group alone."""
    names, index = np.unique(prior.groups, return_inverse=True)
    chosen = [prior.trust, *(index == number for number in range(len(names)))]
    return [each / each.sum() for each in chosen]


def _focused_relevances(
    sample: Sample, prior: Prior, subjects: np.ndarray | slice
) -> list[np.ndarray]:  # each (F,)
    features, targets = sample.terms[subjects, : len(prior.trust)], sample.targets[subjects]
    x, y = features - features.mean(0), targets - targets.mean(0)
    sizes = np.outer(np.einsum("nk,nk->k", y, y), np.einsum("nf,nf->f", x, x))
    explained = (y.T @ x) ** 2 / (sizes + np.finfo(float).tiny)
    likelihood = log_likelihood(explained, len(x))
    # Each class spends an equal share on the features that tell it from the others.
    broad, *sparse = (softmax(focus * likelihood, axis=1).mean(0) for focus in FOCUS.values())
    # The sparse members trust every feature alike: a lesion may show in one alone.
    return [broad * prior.trust / (broad @ prior.trust), *sparse]


def log_likelihood(explained: np.ndarray, count: int) -> np.ndarray:
    """Of a model of one feature that explains this share of the variance of `count` subjects."""
    return -min(count, _EVIDENCE_CAP) / 2 * np.log(1 - 0.999 * np.minimum(explained, 1))


def _start(level: np.ndarray) -> np.ndarray | float:
    """A fold that lacks a class must not count against that class, so the classes start level."""
    return level if len(level) == 1 else 1 / len(level)


def _kernel(terms: np.ndarray, relevance: np.ndarray) -> np.ndarray:  # (n, n)
    both = np.tile(relevance, 2)
    used = both > _NEGLIGIBLE
    scaled = (terms if used.all() else terms.compress(used, 1)) * np.sqrt(both[used])
    return scaled @ scaled.T


def _kernel_ridge(
    kernels: np.ndarray, targets: np.ndarray, taught: np.ndarray, unseen: np.ndarray
) -> np.ndarray:  # (V, unseen, K)
    """`kernels` `(members, n, taught)` are between all subjects and those that teach."""
    weights = balance(targets[taught])
    level = weights @ targets[taught]
    kernels = kernels - (kernels @ weights)[:, :, None]
    kernels -= (weights @ kernels[:, taught])[:, None]
    noise = np.multiply.outer(PENALTIES, np.diag(1 / (len(weights) * weights)))
    duals = np.linalg.solve(kernels[:, None, taught] + noise, (targets[taught] - level)[None, None])
    return np.concatenate(kernels[:, None, unseen] @ duals) + _start(level)


def _ridge(
    x: np.ndarray, y: np.ndarray, gram: np.ndarray | None, relevance: np.ndarray
) -> np.ndarray:  # (penalties, 2F, K)
    """Minimises `‖y - x b‖² + penalty Σ b² / relevance`, on the smaller side of the used columns.

    `gram` is `xᵀx`, where it is worth sharing between members.
    """
    used = np.flatnonzero(relevance > _NEGLIGIBLE)
    root, columns = np.sqrt(relevance[used])[:, None], x.take(used, 1).T

    def solve(gram: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.linalg.solve(gram + np.multiply.outer(PENALTIES, np.eye(len(gram))), right[None])

    coefs = np.zeros((len(PENALTIES), x.shape[1], y.shape[1]))
    if len(used) > len(x):
        scaled = root * columns
        coefs[:, used] = root * (scaled @ solve(scaled.T @ scaled, y))
    else:
        block = columns @ columns.T if gram is None else gram[np.ix_(used, used)]
        coefs[:, used] = root * solve(root * block * root.T, root * (columns @ y))
    return coefs
