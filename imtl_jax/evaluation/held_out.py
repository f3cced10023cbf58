"""Predictions of subjects by models that never saw them, not even in tuning."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax
from sklearn.base import clone, is_classifier
from tqdm import tqdm

from imtl_jax.data.studies.copies import CopiesWarning
from imtl_jax.engine.grid import GridWarning
from imtl_jax.engine.novelty import UnusualImagesWarning
from imtl_jax.estimators.predictor import LayerPredictor
from imtl_jax.evaluation.cases import Cases
from imtl_jax.evaluation.metrics import Guesses
from imtl_jax.evaluation.quick import FoldFeatures
from imtl_jax.heads import witnesses
from imtl_jax.heads.columns import Columns
from imtl_jax.heads.covariates import FAMILY, UnseenCategoryWarning
from imtl_jax.heads.fitted import per_class, predictions
from imtl_jax.heads.folds import DividedGroupWarning, Fold
from imtl_jax.heads.search import tune_head

_OF_A_FOLD = (
    CopiesWarning,
    DividedGroupWarning,
    GridWarning,
    UnseenCategoryWarning,
    UnusualImagesWarning,
)


class Trial(NamedTuple):
    """One fold. Only our own predictors, and only on request, fill the last three fields."""

    test: np.ndarray  # (n,) subjects
    model: Any
    guesses: Guesses
    features: FoldFeatures | None = None  # Of the images.
    images_alone: Guesses | None = None
    covariates_alone: Guesses | None = None


def hold_out(
    estimator: Any, cases: Cases, folds: Sequence[Fold], look_inside: bool = False
) -> list[Trial]:
    """Tunes and trains a clone in each fold. The folds number subjects, in rising order."""
    quiet = len(folds) == 1 or not getattr(estimator, "verbose", False)
    attempt = _from_inside if look_inside and isinstance(estimator, LayerPredictor) else _plainly
    with within_folds():
        return [
            Trial(test, *attempt(clone(estimator), cases.take(train), cases.take(test)))
            for train, test in tqdm(folds, "folds", leave=False, disable=quiet)
        ]


def joined(trials: Sequence[Trial], field: str = "guesses") -> Guesses:
    """A row for each subject that was tested, in rising order."""
    order = np.argsort(np.concatenate([trial.test for trial in trials]))
    parts = zip(*(getattr(trial, field) for trial in trials), strict=True)
    return Guesses._make(map(np.concatenate, parts)).take(order)


@contextlib.contextmanager
def within_folds() -> Iterator[None]:
    """Silences the warnings that would describe a fold, and not the user's study."""
    with warnings.catch_warnings():
        for category in _OF_A_FOLD:
            warnings.simplefilter("ignore", category)
        yield


def _plainly(model: Any, train: Cases, test: Cases) -> tuple[Any, Guesses]:
    """A classifier without probabilities is ranked by its margins, or else by its calls."""
    model.fit(train.X, train.y, **train.fit_options(model))
    inputs, subjects = test.inputs(model), test.subjects()
    classes = model.classes_ if is_classifier(model) else None

    def call(method: str) -> np.ndarray:
        return np.asarray(getattr(model, method)(test.X, **inputs))

    if classes is None:
        outputs = call("predict").reshape(len(test.y), 1)
    elif hasattr(model, "predict_proba"):
        outputs = call("predict_proba")
    elif hasattr(model, "decision_function"):
        outputs = softmax(per_class(call("decision_function")), axis=1)
    else:
        outputs = (call("predict")[:, None] == classes).astype(float)
    if test.bags is not None and "bags" not in inputs:
        means = [outputs[images].mean(axis=0) for images in subjects.members()]
        return model, Guesses.likeliest(np.array(means), classes)
    if classes is None or isinstance(model, LayerPredictor):
        return model, Guesses.likeliest(outputs[subjects.first], classes)
    return model, Guesses(call("predict"), outputs).take(subjects.first)  # By its own threshold.


def _from_inside(model: LayerPredictor, train: Cases, test: Cases) -> tuple[Any, ...]:
    """Describes each image once, however many heads are fitted."""
    chosen = model._fit(train.X, train.y, **train.fit_options(model))
    seen = model._see(test.X, test.observed, test.spacing, test.bags, test.covariates)
    problem, of_images = chosen.problem, chosen.columns.families != FAMILY

    def guesses(outputs: np.ndarray | None) -> Guesses:
        answers = predictions(model._answer(seen, outputs))[seen.bags.first]
        return Guesses.likeliest(answers, getattr(model, "classes_", None))

    def alone(kept: np.ndarray) -> Guesses:
        columns = Columns._make(field[kept] for field in chosen.columns)
        part = problem._replace(features=problem.features[:, kept], families=columns.families)
        return guesses(tune_head(chosen.kind, part, columns).head.outputs(seen.rows[:, kept]))

    blind = of_images & (chosen.columns.families != witnesses.FAMILY)  # Those know the labels.
    features = FoldFeatures(problem.features[:, blind], seen.rows[:, blind])
    parts = () if of_images.all() else (alone(of_images), alone(~of_images))
    return model, guesses(None), features, *parts
