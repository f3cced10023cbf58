"""Images to classes."""

from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score

from imtl_jax.estimators.heads import predictions
from imtl_jax.estimators.predictor import LayerPredictor


class IMTLClassifier(ClassifierMixin, LayerPredictor):
    """Fits the layers, describes each subject, and classifies. It tunes itself.

    Args:
        rank: The number of shared layers, or a list to choose from. None means 12, and with the
            paper's features 3 or 12.
        penalty: One value or a list. None means 1, and with the paper's features 1 or 100.
        features: "descriptors", which forget where a signal is, or the "paper"'s (w, μ, s).
        head: "l1" or "l2" logistic regression, an "svm", a scikit-learn estimator, or a list of
            these to choose from. "auto" blends linear models on descriptors, and is "l1" on the
            paper's features.
        supervision: None, or a variant that also learns from the labels what to measure: "joint",
            "sdr" or "hierarchical".

    The other options are those of `IMTLTransformer`.
    """

    def predict(self, X: Any, observed: Any = None) -> np.ndarray:
        """The likeliest class `(N,)`."""
        likeliest = self._outputs(X, observed).argmax(axis=1)
        return self.classes_[likeliest]

    def predict_proba(self, X: Any, observed: Any = None) -> np.ndarray:
        """Probabilities `(N, K)`, in the order of `classes_`."""
        return predictions(self._outputs(X, observed))

    def score(self, X: Any, y: Any, sample_weight: Any = None, observed: Any = None) -> float:
        """Accuracy."""
        return float(accuracy_score(y, self.predict(X, observed), sample_weight=sample_weight))

    def _labels(self, y: np.ndarray) -> np.ndarray:
        if y.dtype.kind == "f" and (y != y.round()).any():
            raise ValueError("y is continuous, not a set of classes: use IMTLRegressor")
        labels = np.unique(y)
        if len(labels) < 2:
            raise ValueError(f"two classes are needed, but y has only one class: {labels[0]}")
        return labels

    def _targets(self, name: str, y: np.ndarray, labels: np.ndarray) -> np.ndarray:
        numbers = {label: number for number, label in enumerate(labels.tolist())}
        for label in y.tolist():
            if label not in numbers:
                raise ValueError(f"{name} has the class {label!r}, which no training subject has")
        return np.array([numbers[label] for label in y.tolist()])

    def _check_enough(self, y: np.ndarray) -> None:
        labels, counts = np.unique(y, return_counts=True)
        if counts.min() < 2:
            raise ValueError(
                f"the class {labels.tolist()[counts.argmin()]!r} has only one subject, too few to "
                "cross-validate; give it two or more, or give a validation set"
            )
