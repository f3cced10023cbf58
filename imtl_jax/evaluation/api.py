"""`evaluate`: how well an estimator predicts subjects that it has not seen."""

import dataclasses
import numbers
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, is_classifier, is_regressor

from imtl_jax.estimators.base import LayerEstimator, options_of
from imtl_jax.estimators.predictor import LayerPredictor
from imtl_jax.estimators.summary import PixelSummaryClassifier, PixelSummaryRegressor
from imtl_jax.evaluation.assessing import assess, check_covariates, covariate_doubts
from imtl_jax.evaluation.batches import check_batches
from imtl_jax.evaluation.cases import Cases, first_step
from imtl_jax.evaluation.chance import check_chance
from imtl_jax.evaluation.folds import make_folds, no_groups, with_training
from imtl_jax.evaluation.held_out import hold_out, joined
from imtl_jax.evaluation.metrics import Task
from imtl_jax.evaluation.result import Evaluation
from imtl_jax.evaluation.scores import Scorer
from imtl_jax.heads.covariates import CovariatesLike, as_table
from imtl_jax.heads.folds import FOLDS
from imtl_jax.heads.targets import find_classes, one_each
from imtl_jax.images.grid import choose_grid
from imtl_jax.images.survey import groups_with_copies
from imtl_jax.notes import GridWarning, gathered, warn, warnings_in
from imtl_jax.study.given import ImagesLike, training_study
from imtl_jax.study.record import Study
from imtl_jax.tables.labels import default_positive

_OURS = LayerEstimator | PixelSummaryClassifier | PixelSummaryRegressor


def evaluate(
    estimator: BaseEstimator,
    X: ImagesLike,
    y: ArrayLike | None = None,
    *,
    groups: ArrayLike | None = None,
    bags: ArrayLike | None = None,
    covariates: CovariatesLike | None = None,
    batch: ArrayLike | None = None,
    permutations: int = 0,
    observed: ArrayLike | None = None,
    spacing: ArrayLike | None = None,
    modalities: Sequence[str] | None = None,
    folds: int = FOLDS,
    positive: object = None,
    pixel_summary: bool = True,
    random_state: int = 0,
) -> Evaluation:
    """Cross-validates with groups kept whole, and scores the predictions with 95% intervals.

    Args:
        estimator: Any scikit-learn classifier or regressor. A clone is tuned and trained anew in
            each fold.
        X: Whatever the estimator takes, with a row for each image; or a study, which brings its
            own labels, groups, bags, covariates and batch. The rows of a tiled one are its tiles.
        y: `(N,)` labels or responses.
        groups: `(N,)` units, such as patients, that never lie on both sides of a split.
        bags: `(N,)` units that have one label and get one answer, which the scores then count.
            An estimator that takes no bags is averaged over each.
        covariates: As for `IMTLClassifier.fit`. They and the images are also scored apart.
        batch: `(N,)` sites, scanners or plates. Each is also held out in turn.
        permutations: How many shuffles of the labels to draw for a p-value.
        observed: As for `IMTLClassifier.fit`.
        spacing: As for `IMTLClassifier.fit`.
        modalities: As for `IMTLClassifier.fit`.
        folds: How many, if the groups allow it.
        positive: Of two classes, the one to detect. By default the later in order, unless only
            that one is named like a control.
        pixel_summary: Whether to score that yardstick too, where `X` holds images.
        random_state: Seeds the folds and the shuffles.

    Returns:
        The `scores`, the held-out `predictions` and the `p_value`. Print it for a summary.
    """
    _check_whole(folds=(folds, 2), permutations=(permutations, 0), random_state=(random_state, 0))
    _check_estimator(estimator)
    with gathered() as notes:
        cases = Cases(X, y, groups, bags, observed, spacing, covariates, modalities)  # type: ignore[arg-type]
        cases, batch, study = _opened(estimator, cases, batch)
        if positive is None and isinstance(X, Study) and y is None and is_classifier(estimator):
            positive = X.recipe.positive
        copied = isinstance(X, Study) and study is not None and cases.groups is not None
        if copied and cases.groups.dtype.kind == "i" and groups is bags is None:  # type: ignore[union-attr]
            warn(no_groups())  # A study's own groups are text. Only copies have made these.
        checks = _Checks(folds, permutations, pixel_summary, random_state)
        result = _cross_validate(estimator, cases, study, batch, _task(cases.y, positive), checks)
    if isinstance(X, Study):
        bagged = "groups" if X.recipe.grouped else "images"
        unit = (
            bagged
            if X.bags is not None
            else "tiles"
            if X.recipe.tile and bags is None
            else result.unit
        )
        result, notes = dataclasses.replace(result, unit=unit), [*X.notes, *notes]
    return dataclasses.replace(result, warnings=warnings_in(notes))


class _Checks(NamedTuple):
    folds: int
    permutations: int
    pixel_summary: bool
    seed: int


def _cross_validate(
    estimator: Any,
    cases: Cases,
    study: Study | None,
    batch: np.ndarray | None,
    task: Task,
    wanted: _Checks,
) -> Evaluation:
    subjects, groups, permutations = cases.subjects(), cases.groups, wanted.permutations
    labels, table = subjects.shared("y", cases.y), cases.covariates
    if groups is not None:
        subjects.shared("groups", groups)
    if batch is not None and len(set(batch := subjects.shared("batch", batch))) < 2:
        raise ValueError(f"every image is in the batch {str(batch[0])!r}, so none can be held out")

    units = groups if study is None else groups_with_copies(study.images, cases.y, groups)
    split = make_folds(
        labels, None if units is None else units[subjects.first], wanted.folds, wanted.seed
    )
    whole = units is None or len(set(units)) == len(np.unique(np.asarray(split.groups)))
    folds = with_training(split.tests, len(labels))
    for text in [no_groups()] * (groups is None and units is not None) + split.warnings:
        warn(text)
    if study is not None and isinstance(step := first_step(estimator), LayerEstimator):
        grid = choose_grid(study.images, options_of(step).resize)
        for text in grid.cautions(study.images, new=False):
            warn(text, GridWarning)
    for text in covariate_doubts(table or {}, subjects, labels, folds):
        warn(text)
    if permutations and not whole and len(set(np.asarray(units))) > 1:
        permutations = 0
        warn("there is no p-value, as labels that follow a single group cannot be shuffled")

    cases = cases._replace(groups=None if split.groups is None else split.groups[subjects.index])
    method = f"{len(folds)}-fold cross-validation"
    if groups is not None:
        method += ", groups kept whole" if whole else ", not all groups kept whole"
    scorer = Scorer(task, labels, split.groups, crossed=True)
    trials = hold_out(estimator, cases, folds, look_inside=bool(table or permutations))
    summarised = study if wanted.pixel_summary else None
    result = assess(estimator, cases, summarised, folds, trials, scorer, method)
    checks: dict[str, Any] = {}
    if table:
        checks["covariates"] = check_covariates(estimator, cases, folds, trials, scorer)
    if permutations:
        checks["chance"] = check_chance(estimator, cases, trials, scorer, permutations, wanted.seed)
    if batch is not None:
        usual = (checks["covariates"].images_alone if table else result.scores)[task.headline]
        checks["batches"] = check_batches(
            batch, scorer, folds, usual, lambda each: joined(hold_out(estimator, cases, each))
        )
    for check in checks.values():
        if doubt := getattr(check, "warning", None):
            warn(doubt)
    return dataclasses.replace(result, **checks)


def _check_whole(**options: tuple[Any, int]) -> None:
    for name, (value, least) in options.items():
        if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
            raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}")


def _check_estimator(estimator: Any) -> None:
    known = hasattr(estimator, "__sklearn_tags__") and not isinstance(estimator, type)
    if not (known and (is_classifier(estimator) or is_regressor(estimator))):
        raise ValueError(f"evaluate needs a classifier or a regressor, not {estimator!r}")


def _labels(estimator: Any, y: np.ndarray) -> np.ndarray:
    """Floats for a response, and anything else for classes."""
    if is_classifier(estimator):
        if y.dtype.kind == "f":
            find_classes(y)
            return y.astype(np.int64)
        return y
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


def _opened(
    estimator: Any, given: Cases, batch: Any
) -> tuple[Cases, np.ndarray | None, Study | None]:
    """Checks the columns. Where `X` holds images, it also gives a study of just those.

    Our estimators get that study, which carries masks, spacings and names into any pipeline.
    """
    X, step, study = given.X, first_step(estimator), None
    columns = {"y": given.y, "groups": given.groups, "bags": given.bags, "batch": batch}
    if _holds_images(estimator, X):
        memory = options_of(step).memory if isinstance(step, LayerEstimator) else None
        facts = given.observed, given.spacing, given.covariates
        whole = training_study(X, given.modalities, memory, *facts, **columns)
        columns = dict(
            zip(columns, (whole.labels, whole.groups, whole.bags, whole.batch), strict=True)
        )
        # A fold may happen to train on one size only, and must not then refuse the others.
        varied = whole.images.from_files or whole.images.differ_in_size
        images = dataclasses.replace(whole.images, from_files=varied)
        study, given = (
            Study(images, recipe=whole.recipe),
            given._replace(covariates=whole.covariates),
        )
    count = len(study) if study is not None else X.shape[0] if hasattr(X, "shape") else len(X)
    if columns["y"] is None:
        raise ValueError("evaluate needs labels: give y, or a study that has them")
    y, groups, bags, batch = (
        None if x is None else one_each(k, x, count) for k, x in columns.items()
    )
    cases = given._replace(
        y=_labels(estimator, np.asarray(y)),
        groups=bags if groups is None else groups,
        bags=bags,
        covariates=as_table(given.covariates, count) or None,
    )
    if cases.covariates and not isinstance(estimator, LayerPredictor):
        raise ValueError("covariates need an IMTLClassifier or an IMTLRegressor")
    if isinstance(step, _OURS):
        return cases._replace(X=study, observed=None, spacing=None), batch, study
    if isinstance(X, Study):
        raise ValueError(
            f"a study is for the estimators of imtl_jax, and for pipelines that begin with one; "
            f"give {type(step).__name__} an array"
        )
    cases.fit_options(estimator)  # Refuses what it cannot be given.
    if study is not None and cases.spacing is not None:
        cases = cases._replace(spacing=study.images.spacings)
    return cases, batch, study


def _holds_images(estimator: Any, X: Any) -> bool:
    """Paths count only for our estimators: others read their own."""
    parts = [estimator, *estimator.get_params().values()]
    if (
        isinstance(X, Study | str | os.PathLike)
        or any(isinstance(x, LayerEstimator) for x in parts)
        or isinstance(first_step(estimator), _OURS)
    ):
        return True
    return (len(X.shape) - 1 if len(getattr(X, "shape", ())) > 1 else np.ndim(next(iter(X)))) >= 3
