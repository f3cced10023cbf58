"""Scores for single images, learned from the labels of their bags.

A rare signal shows in many features of one image at once, and pooling each feature alone misses
that. So for each class a discriminant is learned that sets the most telling image of each of its
bags, the witness, against all the images of the other bags. A bag's witness is chosen by the
discriminant of the other bags, or it would only confirm itself.

A bag's peak is its highest score less half its mean score. Less all of the mean, it would not move
when a whole patient or well is shifted, but a bag of nothing but witnesses would look healthy.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from imtl_jax.heads.bags import Bags
from imtl_jax.heads.fitted import Scaling
from imtl_jax.heads.folds import Fold

FAMILY = "witnesses"
LEVEL_KEPT = 0.5  # The share of a bag's mean score that stays in its peak.
_RARE, _SURE = 3.0, 2.0  # A ratio of two contrasts, and a t statistic.
_CLIP = 3.0  # In standard deviations.
_ROUNDS, _SHARPNESS = 3, 3.0
_FOCUS = (1, 2)  # A feature's prior variance is its own contrast to these powers, in turn.
_MOST_OTHERS = 512  # Images from which the covariance is taken.


class Witnesses(NamedTuple):
    scaling: Scaling
    coef: np.ndarray  # (F, K); a score is about 1 for a witness, and 0 for other bags' images
    intercept: np.ndarray  # (K,)
    rare: bool | None = None  # Whether the signal is in few of a bag's images; None if not asked.

    def scores(self, features: np.ndarray) -> np.ndarray:  # (N, K)
        return self.scaling.apply(features).clip(-_CLIP, _CLIP) @ self.coef + self.intercept

    def slopes(self, directions: np.ndarray) -> np.ndarray:
        """The gradient `(N, F)` along `(N, K)`. It ignores the clip, as the head's does."""
        return directions @ self.coef.T * self.scaling.gain


def learn_witnesses(
    features: np.ndarray, bags: Bags, sides: np.ndarray, folds: list[Fold]
) -> tuple[Witnesses, np.ndarray]:
    """The discriminants, and each image's scores `(N, K)` from ones that did not see its bag.

    Args:
        features: `(N, F)` of the images.
        bags: Their B bags.
        sides: `(B, K)`, true where a bag is of the class.
        folds: Of the bags.
    """
    scaling, members = Scaling.of(features), bags.members()
    z = scaling.apply(features).clip(-_CLIP, _CLIP)

    def fit(kept: np.ndarray) -> Witnesses:
        found = [
            _discriminant(z, *([members[b] for b in kept[side[kept] == own]] for own in (1, 0)))
            for side in sides.T
        ]
        coefs, intercepts = zip(*found, strict=True)
        return Witnesses(scaling, np.transpose(coefs), np.array(intercepts))

    unseen = np.zeros((len(features), sides.shape[1]))
    for kept, left_out in folds:
        images = np.isin(bags.index, left_out)
        unseen[images] = fit(kept).scores(features[images])
    return fit(np.arange(len(sides))), unseen


def is_rare(means: np.ndarray, peaks: np.ndarray, sides: np.ndarray) -> bool:
    """Whether a class's peaks surely stand out, and far more than any class's mean scores do.

    All three are `(B, K)`. A signal in every image moves the means more than the peaks.
    """
    if min(sides.sum(axis=0).min(), (~sides).sum(axis=0).min()) < 2:
        return False
    level, peak = (x.mean(0, where=sides) - x.mean(0, where=~sides) for x in (means, peaks))
    error = np.sqrt(sum(peaks.var(0, ddof=1, where=own) / own.sum(0) for own in (sides, ~sides)))
    return bool(np.any((peak > _RARE * level.max()) & (peak > _SURE * error)))


def _discriminant(
    z: np.ndarray, own: list[np.ndarray], others: list[np.ndarray]
) -> tuple[np.ndarray, float]:
    """Coefficients `(F,)` and intercept, from the rows of `z` in the class's and in other bags."""
    if len(own) < 2 or not others:
        return np.zeros(z.shape[1]), 0.0
    rest = np.concatenate(others)
    centre = z[rest].mean(axis=0)
    rest = z[rest[:: -(-len(rest) // _MOST_OTHERS)]] - centre
    variance = np.mean(rest**2, axis=0) + 0.05
    candidates = [z[rows] - centre for rows in own]
    witnesses = np.array([each.mean(axis=0) for each in candidates])
    for _ in range(_ROUNDS):
        directions = _shrunk(rest, 1 / variance, witnesses.sum(axis=0) - witnesses)
        scores = [each @ way for each, way in zip(candidates, directions, strict=True)]
        sharpness = _SHARPNESS / (np.concatenate(scores).std() or 1)
        witnesses = np.array(
            [softmax(sharpness * s) @ each for s, each in zip(scores, candidates, strict=True)]
        )
    contrast = witnesses.mean(axis=0)
    if not contrast.any():
        return contrast, 0.0
    strength = contrast**2 / (variance + witnesses.var(axis=0))
    priors = (strength**power / np.mean(strength**power) / variance for power in _FOCUS)
    both = np.vstack([rest, witnesses - contrast])
    each = [_shrunk(both, prior, contrast[None])[0] for prior in priors]
    coef = np.mean([way / (way @ contrast) for way in each], axis=0)
    return coef, -float(centre @ coef)


def _shrunk(rest: np.ndarray, prior: np.ndarray, contrasts: np.ndarray) -> np.ndarray:  # (n, F)
    """`contrasts` over the covariance of `rest` plus `diag(1 / prior)`, by Woodbury's identity."""
    gram = (rest * prior) @ rest.T + len(rest) * np.eye(len(rest))
    return (contrasts - np.linalg.solve(gram, rest @ (contrasts * prior).T).T @ rest) * prior
