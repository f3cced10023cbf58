"""Scores a classifier on a task, the same way for every method."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from sklearn.metrics import roc_auc_score
from sklearn.utils.validation import has_fit_parameter

from experiments.harness.protocol import Method
from experiments.problems.tasks import Task


def classifier(
    name: str,
    title: str,
    build: Callable[[int], Any],
    extra: Callable[[Any, Task], Mapping[str, float]] | None = None,
    *,
    layered: bool = False,
) -> Method:
    """Makes a method of an estimator.

    Args:
        name: As written in --methods.
        title: As printed.
        build: From a seed to an unfitted estimator with `fit(X, y, X_val=, y_val=)`.
        extra: From the fitted estimator and the task to further metrics.
        layered: Whether --rank and --penalty set the estimator's options of those names.
    """

    def run(task: Task, seed: int, **options: Any) -> dict[str, float]:
        model = build(seed)
        model = fit(model.set_params(**options) if options else model, task)
        metrics = score(task.test.labels, model.predict_proba(task.test.images)[:, 1])
        return {**metrics, **(extra(model, task) if extra else {})}

    return Method(name, title, run, layered)


def fit(model: Any, task: Task) -> Any:
    """Trains on the training set and tunes on the validation set."""
    train, validation, _ = task
    groups = {"groups": train.groups} if has_fit_parameter(model, "groups") else {}
    return model.fit(
        train.images, train.labels, X_val=validation.images, y_val=validation.labels, **groups
    )


def score(labels: np.ndarray, chances: np.ndarray) -> dict[str, float]:
    """Scores (N,) probabilities of class 1. A metric that needs an absent class is NaN."""
    chances = np.asarray(chances, float)
    if not np.isfinite(chances).all():
        raise ValueError("a method gave probabilities that are not finite")
    positive = labels == 1
    right = (chances > 0.5) == positive
    return {
        "accuracy": right.mean(),
        "sensitivity": right[positive].mean() if positive.any() else np.nan,
        "specificity": right[~positive].mean() if not positive.all() else np.nan,
        "auc": roc_auc_score(positive, chances) if np.ptp(labels) else np.nan,
        "brier": np.square(chances - positive).mean(),
    }
