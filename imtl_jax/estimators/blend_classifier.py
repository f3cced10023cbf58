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
    """What `IMTLClassifier` applies to its features, for a choice of them or for other columns.

    Args:
        feature_groups: The group of each column, as in `IMTLTransformer.feature_groups_`. The blend
            has a member for each group. None puts all the columns in one.
        feature_families: The family of each column, as in `feature_families_`. Families are weighed
            as wholes, whatever their sizes. None puts all the columns in one.
    """

    feature_families: Sequence[str] | None = None  # Release 1's pickles lack it.

    def __init__(
        self,
        feature_groups: Sequence[str] | None = None,
        feature_families: Sequence[str] | None = None,
    ) -> None:
        self.feature_groups = feature_groups
        self.feature_families = feature_families

    def fit(
        self, X: Any, y: Any, *, X_val: Any = None, y_val: Any = None, groups: Any = None
    ) -> Self:
        """Fits features `(N, F)`. The other arguments are those of `IMTLClassifier.fit`."""
        X, y = validate_data(self, X, y, dtype=float)
        check_classification_targets(y)
        blocks = _for_each_column("feature_groups", self.feature_groups, X.shape[1])
        families = _for_each_column("feature_families", self.feature_families, X.shape[1])
        validation = None
        if has_validation(X_val, y_val):
            X_val, y_val = validate_data(self, X_val, y_val, dtype=float, reset=False)
            validation = y_val, len(X_val)
        plan = plan_tuning(True, y, len(X), groups, validation)
        tuned = tune_blend(plan.problem(X, X_val, families), blocks)
        self._head, self.tuning_ = tuned.head, tuned.table
        self.classes_ = np.asarray(plan.labels)
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Probabilities `(N, K)` for the features `X`, in the order of `classes_`."""
        check_is_fitted(self)
        return predictions(self._head.outputs(validate_data(self, X, dtype=float, reset=False)))

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class `(N,)` for the features `X`."""
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]


def _for_each_column(option: str, names: Sequence[str] | None, count: int) -> np.ndarray:
    found = np.asarray(["all"] * count if names is None else names)
    if found.shape != (count,):
        raise ValueError(f"{option} must hold a name for each of {count} columns")
    return found
