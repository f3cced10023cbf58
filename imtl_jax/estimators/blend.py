"""The default head: ridge regressions that range from dense to sparse, blended into one.

With 60 subjects and hundreds of features no single head wins, and 40 validation subjects choose
badly among many. So every member stays in, weighted by how well it predicts subjects that it did
not see. Only training subjects enter a regression; validation subjects help to rank the features,
to weight the members and to calibrate.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

from imtl_jax.estimators.members import PENALTIES, Sample, balance, fit_members, member_names

CLIP = 3.0  # In standard deviations, so that no one wild feature decides a prediction.
_FOLDS = 5
_TEMPER = 0.25  # Members are weighted by this power of their likelihood; 1 would nearly pick one.

Folds = Sequence[tuple[np.ndarray, np.ndarray]]


class Blend(NamedTuple):
    """A linear model on standardised, clipped features. K is the classes, or 1 in regression."""

    centre: np.ndarray  # (F,)
    gain: np.ndarray  # (F,), one over the standard deviation; 0 for a constant feature
    coef: np.ndarray  # (F, K)
    intercept: np.ndarray  # (K,)


class Member(NamedTuple):
    """How one member of the blend fared."""

    name: str
    score: float  # The share of the held-out targets' variance that it explains.
    weight: float  # These sum to 1.


def blend_scores(blend: Blend, features: np.ndarray) -> np.ndarray:
    """`(N, F)` -> `(N, K)`: logits, whose softmax is the probabilities, or else the prediction."""
    return _standardise(features, blend.centre, blend.gain) @ blend.coef + blend.intercept


def fit_blend(
    features: np.ndarray,
    targets: np.ndarray,
    *,
    classes: int,
    blocks: Sequence[str],
    validation: tuple[np.ndarray, np.ndarray] | None = None,
    folds: Folds | None = None,
) -> tuple[Blend, list[Member]]:
    """Fits the head. Every class counts equally, however few its subjects.

    Args:
        features: `(N, F)`, of the training subjects.
        targets: `(N,)`, classes from 0 or else numbers.
        classes: How many there are; 0 for regression.
        blocks: The group of each feature.
        validation: Features and targets of further subjects.
        folds: Pairs of fitted and held-out training subjects; by default five stratified ones.

    Returns:
        The model, and its members from the heaviest down.
    """
    features = np.asarray(features, float)
    centre, spread = features.mean(0), features.std(0)
    varies = spread > 1e-6 * np.abs(centre)
    gain = np.divide(1, spread, out=np.zeros_like(spread), where=varies)
    training, groups = len(features), np.asarray(blocks)
    if validation is not None:
        features = np.concatenate([features, validation[0]])
        targets = np.concatenate([targets, validation[1]])
    y = np.eye(classes)[targets] if classes else np.asarray(targets, float)[:, None]
    everyone = Sample(_standardise(features, centre, gain), y, np.arange(len(y)) < training)

    guesses, truths = [], []
    for kept, held in _extend(folds, np.asarray(targets), training):
        coefs, intercepts = fit_members(everyone.take(kept), groups)
        guesses.append(everyone.features[held] @ coefs + intercepts[:, None])
        truths.append(y[held])
    guess, truth = np.concatenate(guesses, 1), np.concatenate(truths)  # (members, n, K), (n, K)

    level = balance(truth) @ truth
    guess -= level
    slopes, explained = _judge(guess, truth - level, balance(truth))
    weights = softmax(-_TEMPER * len(truth) / 2 * np.log(1 - explained + 1e-12))
    mixture = weights * slopes
    calibrate = _fit_logits if classes else _fit_line
    slope, shift = calibrate(np.tensordot(mixture, guess, 1), truth)

    coefs, intercepts = fit_members(everyone, groups)
    coef = slope * np.tensordot(mixture, coefs, 1)
    blend = Blend(centre, gain, coef, slope * mixture @ (intercepts - level) + shift)
    scores, shares = (x.reshape(-1, len(PENALTIES)) for x in (explained, weights))
    table = map(Member, member_names(groups), scores.max(1).tolist(), shares.sum(1).tolist())
    return blend, sorted(table, key=lambda member: -member.weight)


def _standardise(features: np.ndarray, centre: np.ndarray, gain: np.ndarray) -> np.ndarray:
    return np.clip((features - centre) * gain, -CLIP, CLIP)


def _extend(folds: Folds | None, targets: np.ndarray, training: int) -> Folds:
    """Deals the validation subjects, which follow the training ones, out among the folds."""

    def deal(subjects: np.ndarray, count: int) -> Folds:
        ranked = subjects[np.argsort(targets[subjects], kind="stable")]
        return [(np.setdiff1d(subjects, ranked[k::count]), ranked[k::count]) for k in range(count)]

    folds = folds or deal(np.arange(training), min(_FOLDS, training))
    others = deal(np.arange(training, len(targets)), len(folds))
    return [(np.r_[a, c], np.r_[b, d]) for (a, b), (c, d) in zip(folds, others, strict=True)]


def _judge(
    guess: np.ndarray, truth: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each member's best positive multiple, and the share of the truth's variance it explains."""
    tiny = np.finfo(float).tiny
    agreement = np.maximum((guess * truth).sum(2) @ weights, 0)
    # A member that points the wrong way keeps a trace of its own direction, never the reverse.
    size = (guess**2).sum(2) @ weights
    slopes = np.maximum(agreement / (size + tiny), 1e-3)
    explained = slopes * agreement / (weights @ (truth**2).sum(1) + tiny)
    return slopes, np.minimum(explained, 1)


def _fit_line(guess: np.ndarray, truth: np.ndarray) -> tuple[float, np.ndarray]:
    """The slope and shift that bring `(n, 1)` guesses nearest the truth."""
    slope = _judge((guess - guess.mean())[None], truth - truth.mean(), balance(truth))[0][0]
    return slope, (truth - slope * guess).mean(0)


def _fit_logits(guess: np.ndarray, truth: np.ndarray) -> tuple[float, np.ndarray]:
    """Platt's calibration: one slope, and a shift for each class, that make logits of guesses."""
    classes, weights = truth.shape[1], balance(truth)
    # As Platt does, soften each label by its class's count: few subjects prove little.
    doubt = 1 / (truth @ truth.sum(0) + classes)[:, None]
    soft = truth * (1 - classes * doubt) + doubt

    def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        logs = log_softmax(parameters[0] * guess + parameters[1:], axis=1)
        excess = weights[:, None] * (np.exp(logs) - soft)
        return -weights @ (soft * logs).sum(1), np.r_[(excess * guess).sum(), excess.sum(0)]

    bounds = [(0.1, None), *[(None, None)] * classes]
    start = np.r_[1.0, np.zeros(classes)]
    best = minimize(loss, start, jac=True, bounds=bounds, method="L-BFGS-B", tol=1e-12).x
    return best[0], best[1:]
