"""Predictions of subjects by models that never saw them, not even in tuning."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax
from sklearn.base import clone, is_classifier
from tqdm import tqdm

from imtl_jax import notes
from imtl_jax.estimators.base import model_of
from imtl_jax.estimators.predictor import LayerPredictor
from imtl_jax.evaluation.cases import Cases
from imtl_jax.evaluation.metrics import HeldOut
from imtl_jax.evaluation.quick import FoldFeatures
from imtl_jax.heads import witnesses
from imtl_jax.heads.columns import Columns
from imtl_jax.heads.covariates import FAMILY
from imtl_jax.heads.fitted import OwnHead, per_class, predictions
from imtl_jax.heads.folds import Fold
from imtl_jax.heads.search import tune_head
from imtl_jax.model.fitting import head_problem
from imtl_jax.model.predicting import head_input, outputs
from imtl_jax.study.given import with_given
from imtl_jax.study.record import Study

_OF_A_FOLD = (
    notes.CopiesWarning,
    notes.DividedGroupWarning,
    notes.GridWarning,
    notes.UnseenCategoryWarning,
    notes.UnusualImagesWarning,
)


class Trial(NamedTuple):
    """One fold. Only our own predictors, and only on request, fill the last three fields."""

    test: np.ndarray  # (n,) subjects
    model: Any
    held_out: HeldOut
    features: FoldFeatures | None = None  # Of the images.
    images_alone: HeldOut | None = None
    covariates_alone: HeldOut | None = None


def hold_out(
    estimator: Any, cases: Cases, folds: Sequence[Fold], look_inside: bool = False
) -> list[Trial]:
    """Tunes and trains a clone in each fold. The folds number subjects, in rising order."""
    quiet = len(folds) == 1 or not getattr(estimator, "verbose", False)
    trials = []
    with within_folds():
        for train, test in tqdm(folds, "folds", leave=False, disable=quiet):
            model, taught, tested = clone(estimator), cases.take(train), cases.take(test)
            model.fit(taught.X, taught.y, **taught.fit_options(model))
            inside = look_inside and isinstance(model, LayerPredictor)
            held_out = _predict(model, tested)
            trials.append(
                Trial(
                    test, model, held_out, *(_look_inside(model, taught, tested) if inside else ())
                )
            )
    return trials


def joined(trials: Sequence[Trial], field: str = "held_out") -> HeldOut:
    """A row for each subject that was tested, in rising order."""
    order = np.argsort(np.concatenate([trial.test for trial in trials]))
    parts = zip(*(getattr(trial, field) for trial in trials), strict=True)
    return HeldOut._make(map(np.concatenate, parts)).take(order)


def within_folds() -> contextlib.AbstractContextManager[object]:
    """Drops the warnings that would describe a fold, and not the user's study."""
    return notes.gathered(drop=lambda note: note.kind in _OF_A_FOLD)


def _predict(model: Any, test: Cases) -> HeldOut:
    """A classifier without probabilities is ranked by its margins, or else by its calls."""
    inputs, subjects = test.inputs(model), test.subjects()
    classes = model.classes_ if is_classifier(model) else None

    def call(method: str) -> np.ndarray:
        return np.asarray(getattr(model, method)(test.X, **inputs))

    if classes is None:
        scores = call("predict").reshape(len(test.y), 1)
    elif hasattr(model, "predict_proba"):
        scores = call("predict_proba")
    elif hasattr(model, "decision_function"):
        scores = softmax(per_class(call("decision_function")), axis=1)
    else:
        scores = (call("predict")[:, None] == classes).astype(float)
    if test.bags is not None and "bags" not in inputs:
        return HeldOut.likeliest(subjects.means(scores), classes)
    if classes is None or isinstance(model, LayerPredictor):
        return HeldOut.likeliest(scores[subjects.first], classes)
    return HeldOut(call("predict"), scores).take(subjects.first)  # By its own threshold.


def _look_inside(estimator: LayerPredictor, train: Cases, test: Cases) -> tuple[Any, ...]:
    """The last three fields of a `Trial`. The fold's images still hold their features."""

    def study(cases: Cases) -> Study:
        return with_given(
            cases.X, None, None, cases.covariates, y=cases.y, groups=cases.groups, bags=cases.bags
        )

    model = model_of(estimator)
    (problem, columns), given = head_problem(model, study(train)), head_input(model, study(test))
    kind = model.head.estimator if isinstance(model.head, OwnHead) else model.head_name

    def alone(kept: np.ndarray) -> HeldOut:
        some = Columns._make(field[kept] for field in columns)
        part = problem._replace(features=problem.features[:, kept], families=some.families)
        of_rows = tune_head(kind, part, some).head.outputs(given.rows[:, kept])
        return HeldOut.likeliest(
            predictions(outputs(model, given, of_rows))[given.bags.first], model.classes
        )

    of_images = columns.families != FAMILY
    blind = of_images & (columns.families != witnesses.FAMILY)  # They learned from labels.
    features = FoldFeatures(problem.features[:, blind], given.rows[:, blind])
    return features, *(() if of_images.all() else (alone(of_images), alone(~of_images)))
