"""The default head on its own, for a table of features."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from imtl_jax.heads.blend import tune_blend
from imtl_jax.heads.fitted import predictions
from imtl_jax.heads.plan import has_validation, plan_tuning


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
        blocks = ["all"] * X.shape[1] if self.feature_groups is None else self.feature_groups
        if np.shape(blocks) != X.shape[1:]:
            raise ValueError(f"feature_groups must name a group for each of {X.shape[1]} columns")
        validation = None
        if has_validation(X_val, y_val):
            X_val, y_val = validate_data(self, X_val, y_val, dtype=float, reset=False)
            validation = y_val, len(X_val)
        plan = plan_tuning(True, y, len(X), groups, validation)
        tuned = tune_blend(plan.problem(X, X_val), blocks)
        self._head, self.tuning_, self.classes_ = tuned.head, tuned.table, plan.labels
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Probabilities `(N, K)`, in the order of `classes_`."""
        check_is_fitted(self)
        return predictions(self._head.outputs(validate_data(self, X, dtype=float, reset=False)))

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class `(N,)`."""
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]
