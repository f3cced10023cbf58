"""What a head is to predict, and which subjects it is tuned on: a validation set, or folds."""

from typing import Any, NamedTuple

import numpy as np

from imtl_jax.heads.folds import Fold, tuning_folds
from imtl_jax.heads.targets import as_targets, check_enough, find_classes, one_each
from imtl_jax.heads.tuning import Problem


class TuningPlan(NamedTuple):
    labels: np.ndarray | None  # (K,) the classes, or None for a response
    targets: np.ndarray  # (N,) class numbers or responses
    truth: np.ndarray | None  # The same of the validation subjects, if there are any.
    folds: list[Fold] | None  # Where there are none.

    def problem(
        self, features: np.ndarray, held_out: np.ndarray | None, families: np.ndarray | None = None
    ) -> Problem:
        """With the features of the training and of the validation subjects."""
        validation = None if self.truth is None else (np.asarray(held_out, float), self.truth)
        classes = 0 if self.labels is None else len(self.labels)
        features = np.asarray(features, float)
        return Problem(features, self.targets, classes, validation, self.folds, families)


def plan_tuning(
    classify: bool,
    y: Any,
    count: int,
    groups: Any = None,
    validation: tuple[Any, int] | None = None,
    seed: int = 0,
    required: bool = True,
) -> TuningPlan:
    """Checks the labels, and makes folds unless there is a validation set.

    Args:
        classify: Whether `y` holds classes.
        y: The labels or responses of `count` subjects.
        count: How many there must be.
        groups: `(N,)` units that the folds keep whole, or None.
        validation: The validation subjects' labels, and their count.
        seed: For the folds.
        required: Whether too few subjects for folds are an error; else there are then none.
    """
    y = one_each("y", y, count)
    groups = None if groups is None else one_each("groups", groups, count)
    labels = find_classes(y) if classify else None
    targets = as_targets("y", y, labels)
    if validation is not None:
        truth = as_targets("y_val", one_each("y_val", *validation), labels)
        return TuningPlan(labels, targets, truth, None)
    if required:
        check_enough(y, classify)
    classes = 0 if labels is None else len(labels)
    return TuningPlan(labels, targets, None, tuning_folds(targets, classes, groups, seed))


def has_validation(X_val: Any, y_val: Any, *extras: Any) -> bool:
    """Requires both or neither. `extras` describe `X_val`, so they need it too."""
    if (X_val is None) != (y_val is None) or (X_val is None and any(x is not None for x in extras)):
        raise ValueError("validating requires you to give both X_val and y_val together")
    return X_val is not None
