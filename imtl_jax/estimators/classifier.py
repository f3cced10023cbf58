"""Images to classes."""

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin

from imtl_jax.estimators.predictor import LayerPredictor
from imtl_jax.heads.covariates import CovariatesLike
from imtl_jax.heads.targets import accuracy
from imtl_jax.study.given import ImagesLike


class IMTLClassifier(ClassifierMixin, LayerPredictor):
    """Fits the layers, describes each subject, and classifies. It tunes itself.

    Args:
        rank: The number of shared layers, or a list to choose from. None means 12, and with the
            paper's features 3 or 12.
        penalty: One value or a list. None means 1, and with the paper's features 1 or 100.
        features: As in `IMTLTransformer`. The first family sets the defaults here.
        head: "l1" or "l2" logistic regression, an "svm", a scikit-learn estimator, or a list of
            these to choose from. "auto" blends linear models on descriptors, and is "l1" on the
            paper's features.
        prevalence: The share of the second of two classes, or a dict of the classes' shares, in
            the population that the probabilities are for. It can be changed after `fit`.
        supervision: None, or a variant that also learns from the labels what to measure: "joint",
            "sdr" or "hierarchical".

    The other options are those of `IMTLTransformer`, and the methods' arguments those of `fit`.

    Attributes:
        classes_: `(K,)` in sorted order.
        tuning_: A row for each candidate, blend member or variant: its settings, its `score`
            (balanced accuracy or R²) and its `loss` (Brier score or mean squared error).
        feature_importances_: `(F,)` the head's change over one standard deviation of each feature.
    """

    _name = "IMTLClassifier"

    def predict(
        self,
        X: ImagesLike,
        observed: ArrayLike | None = None,
        *,
        spacing: ArrayLike | None = None,
        bags: ArrayLike | None = None,
        covariates: CovariatesLike | None = None,
    ) -> np.ndarray:
        """The likeliest class `(N,)`."""
        likeliest = self._predictions(X, observed, spacing, covariates, bags=bags).argmax(axis=1)
        return self.classes_[likeliest]

    def predict_proba(
        self,
        X: ImagesLike,
        observed: ArrayLike | None = None,
        *,
        spacing: ArrayLike | None = None,
        bags: ArrayLike | None = None,
        covariates: CovariatesLike | None = None,
    ) -> np.ndarray:
        """Probabilities `(N, K)`, in the order of `classes_`."""
        return self._predictions(X, observed, spacing, covariates, bags=bags)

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
        """Accuracy against `y`, weighted by `sample_weight`, over the bags if there are any."""
        given = {"spacing": spacing, "bags": bags, "covariates": covariates}
        return accuracy(*self._to_score(X, y, sample_weight, observed, **given))
