"""Images to classes."""

from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin

from imtl_jax.estimators.predictor import LayerPredictor
from imtl_jax.heads.bags import once_a_bag
from imtl_jax.heads.fitted import predictions
from imtl_jax.heads.targets import accuracy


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

    The other options are those of `IMTLTransformer`.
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
        """The likeliest class `(N,)`."""
        likeliest = self._outputs(X, observed, spacing, bags, covariates).argmax(axis=1)
        return self.classes_[likeliest]

    def predict_proba(
        self,
        X: Any,
        observed: Any = None,
        *,
        spacing: Any = None,
        bags: Any = None,
        covariates: Any = None,
    ) -> np.ndarray:
        """Probabilities `(N, K)`, in the order of `classes_`."""
        return predictions(self._outputs(X, observed, spacing, bags, covariates))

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
        """Accuracy, over the bags if there are any."""
        predicted = self.predict(X, observed, spacing=spacing, bags=bags, covariates=covariates)
        return accuracy(*once_a_bag(bags, y, predicted, sample_weight))
