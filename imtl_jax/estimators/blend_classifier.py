"""The default head on its own, for a table of features."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from imtl_jax.heads.blend import tune_blend
from imtl_jax.heads.fitted import predictions
from imtl_jax.heads.folds import tuning_folds
from imtl_jax.heads.targets import check_two_of_each, class_numbers, find_classes, one_each
from imtl_jax.heads.tuning import Problem


class BlendClassifier(ClassifierMixin, BaseEstimator):
    """What `IMTLClassifier` applies to its descriptors, for a choice of them or for other columns.

    Args:
        feature_groups: The group of each column, as in `IMTLTransformer.feature_groups_`. The blend
            has a member for each group. None puts all the columns in one.
    """

    def __init__(self, feature_groups: Sequence[str] | None = None) -> None:
        self.feature_groups = feature_groups

    def fit(
        self, X: Any, y: Any, *, X_val: Any = None, y_val: Any = None, groups: Any = None
    ) -> Self:
        """Fits features `(N, F)`. The other arguments are those of `IMTLClassifier.fit`."""
        X, y = validate_data(self, X, y, dtype=float)
        check_classification_targets(y)
        classes = find_classes(y)
        targets = class_numbers("y", y, classes)
        blocks = ["all"] * X.shape[1] if self.feature_groups is None else self.feature_groups
        if np.shape(blocks) != X.shape[1:]:
            raise ValueError(f"feature_groups must name a group for each of {X.shape[1]} columns")
        validation = folds = None
        if X_val is not None or y_val is not None:
            X_val, y_val = validate_data(self, X_val, y_val, dtype=float, reset=False)
            validation = X_val, class_numbers("y_val", y_val, classes)
        else:
            check_two_of_each(y)
            groups = None if groups is None else one_each("groups", groups, len(y))
            folds = tuning_folds(targets, len(classes), groups, 0)
        tuned = tune_blend(Problem(X, targets, len(classes), validation, folds), blocks)
        self._head, self.tuning_, self.classes_ = tuned.head, tuned.table, classes
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Probabilities `(N, K)`, in the order of `classes_`."""
        check_is_fitted(self)
        return predictions(self._head.outputs(validate_data(self, X, dtype=float, reset=False)))

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class `(N,)`."""
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]
