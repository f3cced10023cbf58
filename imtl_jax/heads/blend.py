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

from imtl_jax.heads.fitted import Scaling, predictions
from imtl_jax.heads.folds import FOLDS, Fold
from imtl_jax.heads.members import PENALTIES, Sample, balance, fit_members, member_names
from imtl_jax.heads.tuning import Problem, Tuned, score

_CLIP = 3.0  # In standard deviations, so that no one wild feature decides a prediction.
_TEMPER = 0.25  # Members are weighted by this power of their likelihood; 1 would nearly pick one.


class Terms(NamedTuple):
    """Makes two terms of each feature: its clipped standard score z, and `|z|` less its mean.

    The second lets a class be the one that strays, in either direction. Both are 0 where a feature
    holds its stand-in, so that a missing modality speaks for no class.
    """

    scaling: Scaling
    distance: np.ndarray  # (F,), the mean of |z|
    stand_in: np.ndarray | None  # (F,)

    @classmethod
    def of(cls, features: np.ndarray, stand_in: np.ndarray | None, resolution: float) -> "Terms":
        mean, gain = Scaling.of(features)
        scaling = Scaling(mean, gain * (features.std(axis=0) > resolution))
        terms = cls(scaling, np.zeros_like(mean), stand_in)
        total = terms.apply(features)[:, len(mean) :].sum(0)
        return terms._replace(distance=total / terms.measured(features).sum(0).clip(1))

    def measured(self, features: np.ndarray) -> np.ndarray:  # (N, F)
        return np.ones(features.shape, bool) if self.stand_in is None else features != self.stand_in

    def apply(self, features: np.ndarray) -> np.ndarray:  # (N, 2F)
        z = self.scaling.apply(features).clip(-_CLIP, _CLIP)
        return np.hstack([z, np.abs(z) - self.distance]) * np.tile(self.measured(features), 2)


class BlendHead(NamedTuple):
    """A sum over clipped features, each with one slope above its mean and another below."""

    terms: Terms
    coef: np.ndarray  # (2F, K)
    intercept: np.ndarray  # (K,)

    def outputs(self, features: np.ndarray) -> np.ndarray:
        share = np.ones((len(features), 1))
        if len(self.intercept) > 1 and self.coef.any():
            # The intercept offsets the terms, so unmeasured ones take their part of it with them.
            pull = np.linalg.norm(self.coef, axis=1)
            share[:, 0] -= ~np.tile(self.terms.measured(features), 2) @ pull / pull.sum()
        return self.terms.apply(features) @ self.coef + share * self.intercept

    def slopes(self, features: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """They ignore the clip, or the most striking features would give no evidence."""
        straight, bend = np.split(directions @ self.coef.T, 2, axis=1)
        scaling = self.terms.scaling
        return (straight + bend * np.sign(scaling.apply(features))) * scaling.gain


def tune_blend(
    problem: Problem,
    blocks: Sequence[str],
    stand_in: np.ndarray | None = None,
    resolution: float = 0.0,
) -> Tuned:
    """Fits the head, with a table row for it and for each member. Classes count equally.

    Args:
        problem: The subjects.
        blocks: Each feature's group.
        stand_in: `(F,)`, the value that each feature holds where it could not be measured.
        resolution: Features that vary by less than this are left out.
    """
    features, targets, classes = problem.features, problem.targets, problem.classes
    training, groups = len(features), np.asarray(blocks)
    terms = Terms.of(features, stand_in, resolution)
    if problem.validation is not None:
        features = np.concatenate([features, problem.validation[0]])
        targets = np.concatenate([targets, problem.validation[1]])
    y = np.eye(classes)[targets] if classes else targets[:, None].astype(float)
    level = balance(y) @ y
    everyone = Sample(terms.apply(features), y, np.arange(len(y)) < training)

    folds, guesses = _extend(problem.folds, targets, training), []
    for kept, unseen in folds:
        coefs, intercepts = fit_members(everyone.take(kept), groups)
        guesses.append(everyone.terms[unseen] @ coefs + (intercepts - level)[:, None])
    held = np.concatenate([unseen for _, unseen in folds])
    guess, truth = np.concatenate(guesses, 1), y[held]  # (members · penalties, n, K), (n, K)

    slopes, explained = _judge(guess, truth - level, balance(truth))
    weights = softmax(-_TEMPER * len(truth) / 2 * np.log(1 - explained + 1e-12))
    blended = np.tensordot(weights * slopes, guess, 1)
    slope, shift = (_fit_logits if classes else _fit_line)(blended, truth)

    coefs, intercepts = fit_members(everyone, groups)
    mixture = slope * weights * slopes
    intercept = mixture @ (intercepts - level) + shift
    head = BlendHead(terms, np.tensordot(mixture, coefs, 1), intercept)

    shown = held >= (0 if problem.validation is None else training)  # As other heads are scored.
    table = []
    variants = np.arange(len(guess)).reshape(-1, len(PENALTIES))
    for name, own in zip(member_names(groups), variants, strict=True):
        best = own[explained[own].argmax()]
        alone = level + slopes[best] * guess[best, shown]
        result = score(alone.clip(0, 1) if classes else alone, targets[held[shown]], classes)
        table.append({"member": name, **result._asdict(), "weight": float(weights[own].sum())})
    overall = score(predictions(slope * blended[shown] + shift), targets[held[shown]], classes)
    order = np.argsort(held)[training:] if problem.validation else slice(len(folds[0][1]))
    table.sort(key=lambda row: -row["weight"])
    table.insert(0, {"member": "the whole blend", **overall._asdict()})
    return Tuned(head, overall, table, slope * blended[order] + shift)


def _extend(folds: list[Fold] | None, targets: np.ndarray, training: int) -> list[Fold]:
    """Deals the validation subjects, which follow the training ones, out among the folds."""

    def deal(subjects: np.ndarray, count: int) -> list[Fold]:
        ranked = subjects[np.argsort(targets[subjects], kind="stable")]
        return [(np.setdiff1d(subjects, ranked[k::count]), ranked[k::count]) for k in range(count)]

    folds = folds or deal(np.arange(training), min(FOLDS, training))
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
