"""Predictions of images by models that never saw them, not even in tuning."""

from collections.abc import Sequence
from typing import Any, NamedTuple
from warnings import catch_warnings

import numpy as np
from scipy.special import softmax
from sklearn.base import clone, is_classifier
from tqdm import tqdm

from imtl_jax.estimators.predictor import LayerPredictor
from imtl_jax.evaluation.cases import Cases
from imtl_jax.heads.fitted import per_class
from imtl_jax.heads.folds import DividedGroupWarning


class HeldOut(NamedTuple):
    """The rows follow the folds' test images, one fold after another."""

    predictions: np.ndarray  # (n,) classes or responses
    outputs: np.ndarray  # (n, classes) probabilities, or (n, 1) responses
    models: list[Any]  # One a fold.


def hold_out(estimator: Any, cases: Cases, tests: Sequence[np.ndarray]) -> HeldOut:
    """For each of `tests`, tunes and trains on all the other images, and predicts these."""
    models, parts = [], []
    quiet = len(tests) == 1 or not getattr(estimator, "verbose", False)
    for test in tqdm(tests, "folds", leave=False, disable=quiet):
        seen = cases.take(np.setdiff1d(np.arange(len(cases.y)), test))
        # It would describe a fold, not the user's data, and cannot flatter held-out scores.
        with catch_warnings(action="ignore", category=DividedGroupWarning):
            models.append(seen.fit(clone(estimator)))
        parts.append(_predict(models[-1], cases.take(test)))
    predictions, outputs = map(np.concatenate, zip(*parts, strict=True))
    return HeldOut(predictions, outputs, models)


def _predict(model: Any, cases: Cases) -> tuple[np.ndarray, np.ndarray]:
    """A classifier without probabilities is ranked by its margins, or else by its calls."""

    def call(method: str) -> np.ndarray:
        return np.asarray(getattr(model, method)(cases.X, **cases.inputs()))

    if is_classifier(model) and isinstance(model, LayerPredictor):  # Describes the images once.
        chances = call("predict_proba")
        return model.classes_[chances.argmax(axis=1)], chances
    predictions = call("predict").reshape(len(cases.y))
    if not is_classifier(model):
        return predictions, predictions[:, None]
    if hasattr(model, "predict_proba"):
        return predictions, call("predict_proba")
    if hasattr(model, "decision_function"):
        return predictions, softmax(per_class(call("decision_function")), axis=1)
    return predictions, (predictions[:, None] == model.classes_).astype(float)
