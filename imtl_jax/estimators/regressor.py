"""Images to a number."""

from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from imtl_jax.estimators.predictor import LayerPredictor
from imtl_jax.heads.bags import once_a_bag


class IMTLRegressor(RegressorMixin, LayerPredictor):
    """Fits the layers, describes each subject, and predicts a number. It tunes itself.

    The options are those of `IMTLClassifier`. Here the heads "l1" and "l2" are the lasso and ridge
    regression, and "poisson" is for counts and skewed positive responses.
    """

    def predict(
        self,
        X: Any,
        observed: Any = None,
        *,
        spacing: Any = None,
        bags: Any = None,
        covariates: Any = None,
    ) -> np.ndarray:
        """The responses `(N,)`."""
        return self._outputs(X, observed, spacing, bags, covariates)[:, 0]

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        observed: Any = None,
        *,
        spacing: Any = None,
        bags: Any = None,
        covariates: Any = None,
    ) -> float:
        """R², over the bags if there are any."""
        predicted = self.predict(X, observed, spacing=spacing, bags=bags, covariates=covariates)
        y, predicted, weights = once_a_bag(bags, y, predicted, sample_weight)
        return float(r2_score(y, predicted, sample_weight=weights))
