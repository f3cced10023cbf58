"""Images to a number."""

from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from imtl_jax.estimators.predictor import LayerPredictor


class IMTLRegressor(RegressorMixin, LayerPredictor):
    """Fits the layers, describes each subject, and predicts a number. It tunes itself.

    The options are those of `IMTLClassifier`. Here the heads "l1" and "l2" are the lasso and ridge
    regression.
    """

    def predict(self, X: Any, observed: Any = None) -> np.ndarray:
        """The responses `(N,)`."""
        return self._outputs(X, observed)[:, 0]

    def score(self, X: Any, y: Any, sample_weight: Any = None, observed: Any = None) -> float:
        """R²."""
        return float(r2_score(y, self.predict(X, observed), sample_weight=sample_weight))
