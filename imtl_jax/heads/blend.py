"""The default head: ridge regressions that range from dense to sparse, blended into one.

With 60 subjects and hundreds of features no single head wins, and 40 validation subjects choose
badly among many. So within a family of features every member stays in, weighted by how well it
predicts subjects that it did not see. The families are then weighed against each other as wholes.
Only training subjects enter a regression; validation subjects help to rank the features, to weigh
and to calibrate.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from imtl_jax.heads.calibration import platt
from imtl_jax.heads.fitted import Scaling, predictions
from imtl_jax.heads.folds import FOLDS, Fold
from imtl_jax.heads.members import Prior, Sample, balance, cross_validate, fit_members, member_names
from imtl_jax.heads.tuning import Problem, Tuned, score
from imtl_jax.heads.weighing import Votes, weigh_families, weigh_members

_CLIP = 3.0  # In standard deviations, so that no one wild feature decides a prediction.


class Terms(NamedTuple):
    """Makes two terms of each feature: its clipped standard score z, and `|z|` less its mean.

    The second lets a class be the one that strays, in either direction. Both are 0 where a feature
    holds its stand-in, so that a missing modality speaks for no class.
    """

    scaling: Scaling
    distance: np.ndarray  # (F,), the mean of |z|
    stand_in: np.ndarray | None  # (F,)

    @classmethod
    def of(
        cls, features: np.ndarray, stand_in: np.ndarray | None, resolution: float | np.ndarray
    ) -> "Terms":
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


class _Panel(NamedTuple):
    """One family's members, and what their V variants say of subjects that they did not see."""

    name: str
    terms: np.ndarray  # the positions of the family's own
    prior: Prior
    guesses: np.ndarray  # (V, n, K), less the targets' level
    votes: Votes

    @property
    def mixture(self) -> np.ndarray:  # (V,)
        return self.votes.weights * self.votes.slopes


def tune_blend(
    problem: Problem,
    blocks: Sequence[str] | np.ndarray,
    stand_in: np.ndarray | None = None,
    resolution: float | np.ndarray = 0.0,
    straight: np.ndarray | None = None,
) -> Tuned:
    """Fits the head, with a table row for it and for each member. Classes count equally.

    Args:
        problem: The subjects.
        blocks: Each feature's group.
        stand_in: `(F,)`, the value that each feature holds where it could not be measured.
        resolution: Features that vary by less than this, one for all or `(F,)`, are left out.
        straight: `(F,)`, true for features that get one slope on both sides of their mean.
    """
    terms = Terms.of(problem.features, stand_in, resolution)
    everyone, targets = _everyone(problem, terms)
    if straight is not None:
        everyone.terms[:, len(straight) + np.flatnonzero(straight)] = 0
    level = balance(everyone.targets) @ everyone.targets
    folds = _extend(problem.folds, targets, len(problem.features))
    held = np.concatenate([unseen for _, unseen in folds])
    truth, weights = everyone.targets[held] - level, balance(everyone.targets[held])

    panels = []
    for name, own, groups in _families(problem.families, blocks):
        sample = _narrowed(everyone, own)
        prior = Prior.of(groups, sample.terms[sample.training, : len(groups)])
        guesses = cross_validate(sample, prior, folds) - level
        panels.append(_Panel(name, own, prior, guesses, weigh_members(guesses, truth, weights)))
    verdicts = np.stack([np.tensordot(panel.mixture, panel.guesses, 1) for panel in panels])
    shares = weigh_families(verdicts, truth, weights)
    blended = np.tensordot(shares, verdicts, 1)
    slope, shift = _calibrate(blended, targets[held], problem.classes)

    coef, intercept = _refit(everyone, panels, slope * shares, level)
    head = BlendHead(terms, coef, intercept + shift)

    # As other heads are, it is scored on the validation subjects if there are any.
    shown = held >= (0 if problem.validation is None else len(problem.features))
    outputs, answers = (slope * blended + shift)[shown], targets[held[shown]]
    overall = score(predictions(outputs), answers, problem.classes)
    rows = _member_rows(panels, shares, level, shown, answers)
    table = [{"member": "the whole blend", **overall._asdict()}, *rows]
    order = slice(len(folds[0][1])) if problem.validation is None else np.argsort(held[shown])
    return Tuned(head, overall, table, outputs[order])


def _everyone(problem: Problem, terms: Terms) -> tuple[Sample, np.ndarray]:
    """The training subjects and then the validation subjects, and their targets `(n,)`."""
    features, targets = problem.features, problem.targets
    if problem.validation is not None:
        features = np.concatenate([features, problem.validation[0]])
        targets = np.concatenate([targets, problem.validation[1]])
    y = np.eye(problem.classes)[targets] if problem.classes else targets[:, None].astype(float)
    return Sample(terms.apply(features), y, np.arange(len(y)) < len(problem.features)), targets


def _extend(folds: list[Fold] | None, targets: np.ndarray, training: int) -> list[Fold]:
    """Deals the validation subjects, which follow the training ones, out among the folds."""

    def deal(subjects: np.ndarray, count: int) -> list[Fold]:
        ranked = subjects[np.argsort(targets[subjects], kind="stable")]
        return [(np.setdiff1d(subjects, ranked[k::count]), ranked[k::count]) for k in range(count)]

    folds = folds or deal(np.arange(training), min(FOLDS, training))
    others = deal(np.arange(training, len(targets)), len(folds))
    return [(np.r_[a, c], np.r_[b, d]) for (a, b), (c, d) in zip(folds, others, strict=True)]


def _families(
    families: np.ndarray | None, blocks: Sequence[str] | np.ndarray
) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """Each family's name, the positions of its terms, and its features' groups."""
    groups = np.asarray(blocks, str)
    owners = np.asarray([""] * len(groups) if families is None else families, str)
    masks = {name: owners == name for name in dict.fromkeys(owners.tolist())}
    return [(name, np.flatnonzero(np.tile(own, 2)), groups[own]) for name, own in masks.items()]


def _narrowed(sample: Sample, terms: np.ndarray) -> Sample:
    return sample._replace(terms=sample.terms.take(terms, 1))


def _calibrate(guess: np.ndarray, targets: np.ndarray, classes: int) -> tuple[float, np.ndarray]:
    """The slope and shifts `(K,)` that turn guesses `(n, K)` into logits, or into the response."""
    if classes:
        # The true class gets (n + 1) / (n + 2), as with Platt, however many the classes are.
        doubt = classes / (classes - 1) / (np.bincount(targets)[targets] + 2)
        return platt(guess, targets, doubt, slopes=(0.1, None), shifted=True)
    truth = targets[:, None].astype(float)
    centred = (guess - guess.mean())[None], truth - truth.mean()
    slope = weigh_members(*centred, balance(truth)).slopes[0]
    return slope, (truth - slope * guess).mean(0)


def _refit(
    everyone: Sample, panels: list[_Panel], scales: np.ndarray, level: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The blend of the members fitted to all subjects: coefficients `(2F, K)`, intercepts."""
    coef, intercept = np.zeros((everyone.terms.shape[1], len(level))), np.zeros(len(level))
    for panel, scale in zip(panels, scales, strict=True):
        if scale:
            coefs, intercepts = fit_members(_narrowed(everyone, panel.terms), panel.prior)
            coef[panel.terms] = scale * np.tensordot(panel.mixture, coefs, 1)
            intercept += scale * panel.mixture @ (intercepts - level)
    return coef, intercept


def _member_rows(
    panels: list[_Panel],
    shares: np.ndarray,
    level: np.ndarray,
    shown: np.ndarray,
    targets: np.ndarray,
) -> list[dict[str, Any]]:
    """Each member's weight, heaviest first, and its best variant's score on those `shown`."""
    rows, classes = [], len(level) if len(level) > 1 else 0
    for (family, _, prior, guesses, votes), share in zip(panels, shares, strict=True):
        names = member_names(prior.groups)
        for name, own in zip(names, np.arange(len(guesses)).reshape(len(names), -1), strict=True):
            best = own[votes.explained[own].argmax()]
            alone = level + votes.slopes[best] * guesses[best, shown]
            result = score(alone.clip(0, 1) if classes else alone, targets, classes)
            member = f"{family}: {name}" if len(panels) > 1 else name
            weight = float(share * votes.weights[own].sum())
            rows.append({"member": member, **result._asdict(), "weight": weight})
    return sorted(rows, key=lambda row: -row["weight"])
