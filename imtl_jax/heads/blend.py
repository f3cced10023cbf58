"""The default head: ridge regressions that range from dense to sparse, blended into one.

With 60 subjects and hundreds of features no single head wins, and 40 validation subjects choose
badly among many. So every member stays in, weighted by how well it predicts subjects that it did
not see. Only training subjects enter a regression; validation subjects help to rank the features,
to weight the members and to calibrate.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

from imtl_jax.heads.fitted import Scaling, predictions
from imtl_jax.heads.folds import FOLDS, Fold
from imtl_jax.heads.members import Sample, balance, fit_members, member_names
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
    groups = np.asarray(blocks)
    terms = Terms.of(problem.features, stand_in, resolution)
    everyone, targets = _everyone(problem, terms)
    level = balance(everyone.targets) @ everyone.targets
    folds = _extend(problem.folds, targets, len(problem.features))

    trial = _cross_validate(everyone, groups, folds, level)
    truth = everyone.targets[trial.subjects]
    votes = _weigh(trial.guesses, truth - level, balance(truth))
    blended = np.tensordot(votes.weights * votes.slopes, trial.guesses, 1)
    slope, shift = (_fit_logits if problem.classes else _fit_line)(blended, truth)

    coefs, intercepts = fit_members(everyone, groups)
    mixture = slope * votes.weights * votes.slopes
    intercept = mixture @ (intercepts - level) + shift
    head = BlendHead(terms, np.tensordot(mixture, coefs, 1), intercept)

    # As other heads are, it is scored on the validation subjects if there are any.
    outputs = slope * blended + shift
    shown = trial.subjects >= (0 if problem.validation is None else len(problem.features))
    answers = targets[trial.subjects[shown]]
    overall = score(predictions(outputs[shown]), answers, problem.classes)
    alone = level + votes.slopes[:, None, None] * trial.guesses[:, shown]
    rows = _member_rows(member_names(groups), votes, alone, answers, problem.classes)
    table = [{"member": "the whole blend", **overall._asdict()}, *rows]
    if problem.validation is None:
        return Tuned(head, overall, table, outputs[: len(folds[0][1])])
    return Tuned(head, overall, table, outputs[shown][np.argsort(trial.subjects[shown])])


class _Trial(NamedTuple):
    """What V variants, each a member at one penalty, say of subjects that they did not see."""

    subjects: np.ndarray  # (n,), fold after fold
    guesses: np.ndarray  # (V, n, K), less the targets' level


class _Votes(NamedTuple):
    """Each `(V,)`."""

    weights: np.ndarray  # They sum to 1.
    slopes: np.ndarray  # the multiple of a variant's guesses that comes nearest the truth
    explained: np.ndarray  # the share of the truth's variance that this explains


def _everyone(problem: Problem, terms: Terms) -> tuple[Sample, np.ndarray]:
    """The training subjects and then the validation subjects, and their targets `(n,)`."""
    features, targets = problem.features, problem.targets
    if problem.validation is not None:
        features = np.concatenate([features, problem.validation[0]])
        targets = np.concatenate([targets, problem.validation[1]])
    y = np.eye(problem.classes)[targets] if problem.classes else targets[:, None].astype(float)
    return Sample(terms.apply(features), y, np.arange(len(y)) < len(problem.features)), targets


def _cross_validate(
    everyone: Sample, groups: np.ndarray, folds: list[Fold], level: np.ndarray
) -> _Trial:
    guesses = []
    for kept, unseen in folds:
        coefs, intercepts = fit_members(everyone.take(kept), groups)
        guesses.append(everyone.terms[unseen] @ coefs + (intercepts - level)[:, None])
    return _Trial(np.concatenate([unseen for _, unseen in folds]), np.concatenate(guesses, 1))


def _weigh(guesses: np.ndarray, truth: np.ndarray, weights: np.ndarray) -> _Votes:
    """Gives each variant a tempered share of the likelihood of the truth `(n, K)`."""
    slopes, explained = _judge(guesses, truth, weights)
    likelihood = -len(truth) / 2 * np.log(1 - explained + 1e-12)
    return _Votes(softmax(_TEMPER * likelihood), slopes, explained)


def _member_rows(
    names: list[str], votes: _Votes, alone: np.ndarray, targets: np.ndarray, classes: int
) -> list[dict[str, Any]]:
    """Each member's weight, and the score of its best variant `alone` `(V, n, K)`."""
    rows = []
    for name, own in zip(names, np.arange(len(alone)).reshape(len(names), -1), strict=True):
        best = alone[own[votes.explained[own].argmax()]]
        result = score(best.clip(0, 1) if classes else best, targets, classes)
        rows.append({"member": name, **result._asdict(), "weight": float(votes.weights[own].sum())})
    return sorted(rows, key=lambda row: -row["weight"])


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
