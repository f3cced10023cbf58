"""Images to a number."""

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from imtl_jax.estimators.predictor import LayerPredictor
from imtl_jax.heads.covariates import CovariatesLike
from imtl_jax.study.given import ImagesLike


class IMTLRegressor(RegressorMixin, LayerPredictor):
    """Fits the layers, describes each subject, and predicts a number. It tunes itself.

    The options are those of `IMTLClassifier`. Here the heads "l1" and "l2" are the lasso and ridge
    regression, and "poisson" is for counts and skewed positive responses.
    """

    _name = "IMTLRegressor"

    def predict(
        self,
        X: ImagesLike,
        observed: ArrayLike | None = None,
        *,
        spacing: ArrayLike | None = None,
        bags: ArrayLike | None = None,
        covariates: CovariatesLike | None = None,
    ) -> np.ndarray:
        """The responses `(N,)`."""
        return self._predictions(X, observed, spacing, covariates, bags=bags)[:, 0]

    def score(
        self,
        X: ImagesLike,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        observed: ArrayLike | None = None,
        *,
        spacing: ArrayLike | None = None,
        bags: ArrayLike | None = None,
        covariates: CovariatesLike | None = None,
    ) -> float:
        """R² against `y`, weighted by `sample_weight`, over the bags if there are any."""
        given = {"spacing": spacing, "bags": bags, "covariates": covariates}
        y, predicted, weights = self._to_score(X, y, sample_weight, observed, **given)
        return float(r2_score(y, predicted, sample_weight=weights))
