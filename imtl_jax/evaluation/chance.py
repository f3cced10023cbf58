"""The permutation test: could labels that have nothing to do with the images score as well?"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from imtl_jax.estimators.base import options_of
from imtl_jax.estimators.predictor import LayerPredictor
from imtl_jax.estimators.transformer import IMTLTransformer
from imtl_jax.evaluation.cases import Cases, first_step
from imtl_jax.evaluation.folds import make_folds, with_training
from imtl_jax.evaluation.held_out import Trial, hold_out, joined, within_folds
from imtl_jax.evaluation.quick import FoldFeatures, agreements
from imtl_jax.evaluation.scores import Scorer
from imtl_jax.evaluation.shuffling import Shuffler
from imtl_jax.heads.folds import FOLDS, Fold
from imtl_jax.heads.rows import Described, Rows

_ENOUGH = 400  # Arrangements of the labels, for which it is worth having fewer folds.
_FEWEST = 40  # Below it, the true labels and their mirror image are over 5% of all.
_MOST_LABELS = 2**19  # That are held at once.

Statistic = Callable[[np.ndarray], np.ndarray]  # Labellings (P, N) -> (P,); larger is better.


class Chance(NamedTuple):
    p_value: float
    permutations: int
    quick: bool  # Whether a model in closed form stood in for the estimator's own head.
    folds: int
    warning: str | None


def check_chance(
    estimator: Any, cases: Cases, trials: list[Trial], scorer: Scorer, permutations: int, seed: int
) -> Chance:
    """`trials` are the evaluation's own, whose features are used again where they can be."""
    labels, usual = scorer.labels, [trial.test for trial in trials]
    groups = np.arange(len(labels)) if scorer.groups is None else scorer.groups
    tests, shuffler = _roomy_folds(labels, groups, usual, seed)
    folds = with_training(tests, len(labels))
    features = _features(estimator, cases, folds, trials if tests is usual else None)
    classes, index = scorer.task.classes, cases.subjects().index

    def quickly(labellings: np.ndarray) -> np.ndarray:
        targets = labellings[..., None] if classes is None else labellings[..., None] == classes
        return agreements(features, folds, groups, targets.astype(float))

    def refitted(y: np.ndarray) -> float:
        held_out = joined(hold_out(estimator, cases._replace(y=y[index]), folds))
        return scorer.task.metrics(y, held_out)[scorer.task.headline].of(np.ones((1, len(y))))[0]

    statistic = quickly if features else lambda labellings: np.array([*map(refitted, labellings)])
    warning = None
    if (count := shuffler.arrangements()) < _FEWEST:
        warning = (
            f"the groups allow only {count:.0f} arrangement(s) of the labels, so even a perfect "
            "model may get a large p-value"
        )
    p = p_value(statistic, shuffler, permutations, seed)
    return Chance(p, permutations, bool(features), len(folds), warning)


def p_value(statistic: Statistic, shuffler: Shuffler, permutations: int, seed: int) -> float:
    """Ties count against the true labels, as does a statistic that is undefined."""
    rng, labels = np.random.default_rng(seed), shuffler.labels
    step, values = max(1, _MOST_LABELS // len(labels)), []
    for start in range(0, permutations + 1, step):
        numbers = range(start, min(start + step, permutations + 1))
        values.append(statistic(np.array([shuffler.draw(rng) if n else labels for n in numbers])))
    every = np.concatenate(values)
    return float(np.mean(~(every < every[0] - 1e-9)))


def _roomy_folds(
    labels: np.ndarray, groups: np.ndarray, usual: list[np.ndarray], seed: int
) -> tuple[list[np.ndarray], Shuffler]:
    """The evaluation's own folds, unless they hold too few groups to shuffle among."""
    tried = [(usual, Shuffler.of(labels, groups, usual))]
    for most in range(min(len(usual) - 1, FOLDS), 1, -1):
        if tried[-1][1].arrangements() >= _ENOUGH:
            break
        try:
            tests = make_folds(labels, groups, most, seed).tests
        except ValueError:  # So few folds would leave too little to train on.
            break
        tried.append((tests, Shuffler.of(labels, groups, tests)))
    return max(tried, key=lambda each: each[1].arrangements())


def _features(
    estimator: Any, cases: Cases, folds: list[Fold], trials: list[Trial] | None
) -> list[FoldFeatures]:
    """Empty for an estimator of which no part is known to ignore the labels."""
    if isinstance(estimator, LayerPredictor):
        grid = options_of(estimator).decompositions()
        if trials is None or len(grid) > 1:  # The true labels must not choose among layers.
            settings = max(grid, key=lambda each: each.rank)
            plain = clone(estimator).set_params(
                rank=settings.rank, penalty=settings.penalty, supervision=None
            )
            trials = hold_out(plain, cases._replace(covariates=None), folds, look_inside=True)
        return [trial.features for trial in trials if trial.features]
    if not isinstance(transformer := first_step(estimator), IMTLTransformer):
        return []
    found = []
    with within_folds():
        for k, fold in enumerate(folds):
            parts = [cases.take(subjects) for subjects in fold]
            fitted = first_step(trials[k].model) if trials else clone(transformer).fit(parts[0].X)
            each = [Described(fitted.transform(p.X).astype(float), p.subjects(), {}) for p in parts]
            found.append(FoldFeatures(*map(Rows.of(each[0], cases.bags is not None).apply, each)))
    return found
