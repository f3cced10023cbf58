"""`evaluate`: how well an estimator predicts subjects that it has not seen."""

import dataclasses
import logging
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import is_classifier, is_regressor

from imtl_jax.data.studies.labels import default_positive
from imtl_jax.data.studies.own_grids import OwnGrids
from imtl_jax.estimators.base import LayerEstimator
from imtl_jax.estimators.predictor import LayerPredictor
from imtl_jax.evaluation import doubts
from imtl_jax.evaluation.assessing import assess, check_covariates
from imtl_jax.evaluation.batches import check_batches
from imtl_jax.evaluation.cases import Cases, count_rows, first_step, open_images
from imtl_jax.evaluation.chance import check_chance
from imtl_jax.evaluation.folds import NO_GROUPS, make_folds, with_training
from imtl_jax.evaluation.held_out import hold_out, joined
from imtl_jax.evaluation.metrics import Task
from imtl_jax.evaluation.result import Evaluation
from imtl_jax.evaluation.scores import Scorer
from imtl_jax.heads.covariates import as_table
from imtl_jax.heads.folds import FOLDS
from imtl_jax.heads.targets import find_classes, one_each

_NO_TEST = "there is no p-value, as labels that follow a single group cannot be shuffled"
_log = logging.getLogger(__name__)


def evaluate(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    groups: Any = None,
    bags: Any = None,
    covariates: Any = None,
    batch: Any = None,
    permutations: int = 0,
    observed: Any = None,
    spacing: Any = None,
    modalities: Sequence[str] | None = None,
    folds: int = FOLDS,
    positive: Any = None,
    pixel_summary: bool = True,
    random_state: int = 0,
) -> Evaluation:
    """Cross-validates with groups kept whole, and scores the predictions with 95% intervals.

    Args:
        estimator: Any scikit-learn classifier or regressor. A clone is tuned and trained anew in
            each fold.
        X: Whatever the estimator takes, with a row for each image.
        y: `(N,)` labels or responses.
        groups: `(N,)` units, such as patients, that never lie on both sides of a split.
        bags: `(N,)` units that have one label and get one answer, which the scores then count.
            An estimator that takes no bags is averaged over each.
        covariates: As for `IMTLClassifier.fit`. They and the images are also scored apart.
        batch: `(N,)` sites, scanners or plates. Each is also held out in turn.
        permutations: How many shuffles of the labels to draw for a p-value.
        observed: As for `IMTLClassifier.fit`, as are `spacing` and `modalities`.
        folds: How many, if the groups allow it.
        positive: Of two classes, the one to detect. By default the later in order, unless only
            that one is named like a control.
        pixel_summary: Whether to score that yardstick too, where `X` holds images.
        random_state: Seeds the folds and the shuffles.

    Returns:
        The `scores`, the held-out `predictions` and the `p_value`. Print it for a summary.
    """
    _check_whole(folds=(folds, 2), permutations=(permutations, 0), random_state=(random_state, 0))
    count = count_rows(X)
    y = _labels(estimator, one_each("y", y, count))
    groups, bags = (
        None if values is None else one_each(name, values, count)
        for name, values in (("groups", groups), ("bags", bags))
    )
    groups, table = bags if groups is None else groups, as_table(covariates, count) or None
    cases = Cases(X, y, groups, bags, observed, spacing, table, modalities)
    subjects = cases.subjects()
    labels, task = subjects.shared("y", y), _task(y, positive)
    if groups is not None:
        subjects.shared("groups", groups)
    if batch is not None and len(set(batch := subjects.shared("batch", batch))) < 2:
        raise ValueError(f"every image is in the batch {str(batch[0])!r}, so none can be held out")
    cases, own = _opened(estimator, cases)

    units, copies = (groups, []) if own is None else doubts.join_copies(own, y, groups)
    split = make_folds(
        labels, None if units is None else units[subjects.first], folds, random_state
    )
    whole = units is None or len(set(units)) == len(np.unique(np.asarray(split.groups)))
    pairs = with_training(split.tests, len(labels))
    said = [NO_GROUPS] if groups is None and units is not None else []
    said += split.warnings + doubts.grid_doubts(estimator, own)
    said += doubts.covariate_doubts(table or {}, subjects, labels, pairs)
    if permutations and not whole and len(set(units)) > 1:
        permutations, said = 0, [*said, _NO_TEST]
    for warning in said:
        _log.warning("%s", warning)

    cases = cases._replace(groups=None if split.groups is None else split.groups[subjects.index])
    method = f"{len(pairs)}-fold cross-validation"
    if groups is not None:
        method += ", groups kept whole" if whole else ", not all groups kept whole"
    scorer = Scorer(task, labels, split.groups, crossed=True)
    trials = hold_out(estimator, cases, pairs, look_inside=bool(table or permutations))
    result = assess(estimator, cases, own if pixel_summary else None, pairs, trials, scorer, method)
    checks: dict[str, Any] = {}
    if table:
        checks["covariates"] = check_covariates(estimator, cases, pairs, trials, scorer)
    if permutations:
        checks["chance"] = check_chance(
            estimator, cases, trials, scorer, permutations, random_state
        )
    if batch is not None:
        usual = (checks["covariates"].images_alone if table else result.scores)[task.headline]
        checks["batches"] = check_batches(
            batch, scorer, pairs, usual, lambda each: joined(hold_out(estimator, cases, each))
        )
    later = [text for check in checks.values() if (text := getattr(check, "warning", None))]
    for warning in later:
        _log.warning("%s", warning)
    return dataclasses.replace(result, **checks, warnings=[*copies, *said, *later])


def _check_whole(**options: tuple[Any, int]) -> None:
    for name, (value, least) in options.items():
        if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
            raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}")


def _labels(estimator: Any, y: np.ndarray) -> np.ndarray:
    """Floats for a response, and anything else for classes."""
    known = hasattr(estimator, "__sklearn_tags__") and not isinstance(estimator, type)
    if known and is_classifier(estimator):
        if y.dtype.kind == "f":
            find_classes(y)
            return y.astype(np.int64)
        return y
    if not (known and is_regressor(estimator)):
        raise ValueError(f"evaluate needs a classifier or a regressor, not {estimator!r}")
    if y.dtype.kind not in "biuf":
        raise ValueError(f"{type(estimator).__name__} predicts numbers, but y holds text")
    return y.astype(float)


def _task(y: np.ndarray, positive: Any) -> Task:
    classes, usual = None if y.dtype.kind == "f" else np.unique(y), default_positive(y)
    if positive is None:
        return Task(classes, usual)
    if classes is None or usual is None:
        raise ValueError("positive needs exactly two classes")
    if positive not in (names := classes.tolist()):
        raise ValueError(f"positive must be {names[0]!r} or {names[1]!r}, not {positive!r}")
    return Task(classes, positive)


def _opened(estimator: Any, cases: Cases) -> tuple[Cases, OwnGrids | None]:
    """Ours get images that carry their masks, spacings and names into any fold or pipeline."""
    if cases.covariates and not isinstance(estimator, LayerPredictor):
        raise ValueError("covariates need an IMTLClassifier or an IMTLRegressor")
    own = open_images(estimator, cases)
    if isinstance(first_step(estimator), LayerEstimator):
        return cases._replace(X=own, observed=None, spacing=None), own
    cases.fit_options(estimator)  # Refuses what it cannot be given.
    if own is not None and cases.spacing is not None:
        cases = cases._replace(spacing=own.spacings)
    return cases, own
