"""`evaluate`: how well an estimator predicts subjects that it has not seen."""

import logging
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import is_classifier, is_regressor
from sklearn.pipeline import Pipeline

from imtl_jax.core.checks import check_count
from imtl_jax.data.studies.labels import default_positive
from imtl_jax.data.studies.own_grids import OwnGrids
from imtl_jax.estimators.base import LayerEstimator
from imtl_jax.estimators.predictor import LayerPredictor
from imtl_jax.estimators.summary import PixelSummaryClassifier, PixelSummaryRegressor
from imtl_jax.evaluation.cases import Cases, count_rows
from imtl_jax.evaluation.folds import Folds, make_folds
from imtl_jax.evaluation.held_out import HeldOut, hold_out
from imtl_jax.evaluation.result import Evaluation
from imtl_jax.evaluation.scores import Score, classification_scores, regression_scores
from imtl_jax.heads.folds import FOLDS
from imtl_jax.heads.targets import find_classes, one_each

_log = logging.getLogger(__name__)


def evaluate(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    groups: Any = None,
    observed: Any = None,
    modalities: Sequence[str] | None = None,
    folds: int = FOLDS,
    positive: Any = None,
    random_state: int = 0,
) -> Evaluation:
    """Cross-validates with groups kept whole, and scores the predictions with 95% intervals.

    Args:
        estimator: Any scikit-learn classifier or regressor. A clone is tuned and trained anew in
            each fold.
        X: Whatever the estimator takes, with a row for each subject.
        y: `(N,)` labels or responses.
        groups: `(N,)` units, such as patients, that never lie on both sides of a split.
        observed: As for `IMTLClassifier.fit`.
        modalities: The same.
        folds: How many, if the groups allow it.
        positive: Of two classes, the one to detect. By default the later in order, unless only
            that one is named like a control.
        random_state: Seeds the folds.

    Returns:
        The `scores` and held-out `predictions`. Print it for a summary.
    """
    if isinstance(X, str | os.PathLike):
        raise ValueError(f"X must be an array or a list of files, not the one path {X}")
    count = count_rows(X)
    y = _labels(estimator, one_each("y", y, count))
    groups = None if groups is None else one_each("groups", groups, count)
    if observed is not None:
        observed = observed if hasattr(observed, "shape") else np.asarray(observed)
        if count_rows(observed) != count:
            raise ValueError(f"observed must have a row for each of {count} subjects")
    if check_count("folds", folds) < 2:
        raise ValueError(f"folds must be 2 or more, not {folds}")
    positive = _positive(positive, y)
    split = make_folds(y, groups, folds, random_state)
    for warning in split.warnings:
        _log.warning("%s", warning)
    method = f"{len(split.tests)}-fold cross-validation"
    if groups is not None:
        whole = len(np.unique(groups)) == len(np.unique(np.asarray(split.groups)))
        method += ", groups kept whole" if whole else ", not all groups kept whole"
    cases = Cases(X, y, split.groups, observed, modalities)
    return assess(estimator, cases, split, positive, method)


def assess(estimator: Any, cases: Cases, split: Folds, positive: Any, method: str) -> Evaluation:
    """The result has a row for each image that `split` tests, in the order of `cases`."""
    tested, regression = np.concatenate(split.tests), not is_classifier(estimator)
    labels, order = cases.y[tested], np.argsort(tested)
    groups = None if cases.groups is None else cases.groups[tested]

    def score(held: HeldOut) -> dict[str, Score]:
        if regression:
            return regression_scores(labels, held.predictions, groups)
        return classification_scores(labels, held.outputs, groups, positive, held.predictions)

    ours, summary_scores = hold_out(estimator, cases, split.tests), None
    if _holds_images(estimator, cases.X):
        summary = PixelSummaryRegressor() if regression else PixelSummaryClassifier()
        summary_scores = score(hold_out(summary, cases, split.tests))
    return Evaluation(
        scores=score(ours),
        predictions=ours.predictions[order],
        probabilities=ours.outputs[order] if hasattr(ours.models[0], "predict_proba") else None,
        labels=labels[order],
        classes=None if regression else np.unique(cases.y),
        positive=positive,
        folds=np.repeat(np.arange(len(split.tests)), list(map(len, split.tests)))[order],
        models=ours.models,
        summary_scores=summary_scores,
        warnings=list(split.warnings),
        name="IMTL" if isinstance(estimator, LayerPredictor) else type(estimator).__name__,
        method=method,
        unit="subjects" if summary_scores is None else "images",
    )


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


def _positive(stated: Any, y: np.ndarray) -> Any:
    usual = default_positive(y)
    if stated is None:
        return usual
    if usual is None:
        raise ValueError("positive needs exactly two classes")
    if stated not in (classes := np.unique(y).tolist()):
        raise ValueError(f"positive must be {classes[0]!r} or {classes[1]!r}, not {stated!r}")
    return stated


def _holds_images(estimator: Any, X: Any) -> bool:
    """Paths count only for an estimator of ours: another may read them in its own way."""
    while isinstance(estimator, Pipeline):
        estimator = estimator[0]
    if isinstance(X, OwnGrids) or isinstance(estimator, LayerEstimator):
        return True
    return len(X.shape) > 3 if hasattr(X, "shape") else np.ndim(X[0]) > 2
