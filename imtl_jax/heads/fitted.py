"""Fitted models on the features. The built-in ones are plain arrays, and so can be saved.

A head's outputs are `(N, K)`: a logit for each class, or the response with K = 1.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import softmax


class Head(Protocol):
    def outputs(self, features: np.ndarray) -> np.ndarray:
        """`(N, F)` -> `(N, K)`."""

    def slopes(self, features: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The gradient `(N, F)` of each subject's outputs along its direction `(N, K)`."""


def predictions(outputs: np.ndarray) -> np.ndarray:
    """Probabilities from logits; a response stays as it is."""
    return softmax(outputs, axis=1) if outputs.shape[1] > 1 else outputs


class Scaling(NamedTuple):
    """Standardises features, and silences those that vary only by rounding."""

    mean: np.ndarray  # (F,)
    gain: np.ndarray  # (F,)

    @classmethod
    def of(cls, features: np.ndarray) -> "Scaling":
        mean, spread = features.mean(axis=0), features.std(axis=0)
        return cls(mean, 1 / np.where(spread > 1e-6 * np.abs(mean), spread, np.inf))

    def apply(self, features: np.ndarray) -> np.ndarray:
        return (features - self.mean) * self.gain


class LinearHead(NamedTuple):
    scaling: Scaling
    coef: np.ndarray  # (F, K)
    intercept: np.ndarray  # (K,)

    def outputs(self, features: np.ndarray) -> np.ndarray:
        return self.scaling.apply(features) @ self.coef + self.intercept

    def slopes(self, features: np.ndarray, directions: np.ndarray) -> np.ndarray:
        return directions @ self.coef.T * self.scaling.gain


class KernelHead(NamedTuple):
    """A support vector machine with a Gaussian kernel."""

    scaling: Scaling
    support: np.ndarray  # (S, F), standardised
    coef: np.ndarray  # (S, K)
    intercept: np.ndarray  # (K,)
    gamma: float

    def outputs(self, features: np.ndarray) -> np.ndarray:
        return self._kernel(features) @ self.coef + self.intercept

    def slopes(self, features: np.ndarray, directions: np.ndarray) -> np.ndarray:
        pulls = self._kernel(features) * (directions @ self.coef.T)
        towards = pulls @ self.support - pulls.sum(1, keepdims=True) * self.scaling.apply(features)
        return 2 * self.gamma * towards * self.scaling.gain

    def _kernel(self, features: np.ndarray) -> np.ndarray:
        from sklearn.metrics.pairwise import rbf_kernel

        return rbf_kernel(self.scaling.apply(features), self.support, self.gamma)


class OwnHead(NamedTuple):
    """The user's own fitted estimator, on standardised features and class numbers."""

    scaling: Scaling
    estimator: Any
    classes: int

    def outputs(self, features: np.ndarray) -> np.ndarray:
        return self._outputs(self.scaling.apply(features))

    def slopes(self, features: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Differences over one standard deviation, as the estimator may be a step function."""
        steps = np.eye(features.shape[1]) / 2
        rows = [
            (self._outputs(row + steps) - self._outputs(row - steps)) @ direction
            for row, direction in zip(self.scaling.apply(features), directions, strict=True)
        ]
        return np.array(rows) * self.scaling.gain

    def _outputs(self, standard: np.ndarray) -> np.ndarray:
        if not self.classes:
            return self.estimator.predict(standard).reshape(-1, 1)
        if hasattr(self.estimator, "predict_proba"):
            chances = self.estimator.predict_proba(standard)
        elif hasattr(self.estimator, "decision_function"):
            return per_class(self.estimator.decision_function(standard))
        else:
            chances = np.eye(self.classes)[self.estimator.predict(standard)]
        return np.log(np.maximum(chances, 1e-12))


def per_class(margins: np.ndarray) -> np.ndarray:
    """Gives two classes' one margin, `(n,)` or `(n, 1)`, as a logit for each."""
    margins = margins.reshape(len(margins), -1)
    return margins * [-0.5, 0.5] if margins.shape[1] == 1 else margins
