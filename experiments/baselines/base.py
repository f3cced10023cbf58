"""The rivals' common interface, their tuning rule, and the logistic heads that they share."""

import warnings
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import StandardScaler
from sklearn.utils.validation import check_is_fitted

from experiments.baselines.logistic import logistic_model

_PATH = np.logspace(0, -2, 9)  # Shares of the L1 penalty that just keeps every feature out.
_CANDIDATES = 300


class Rival(ClassifierMixin, BaseEstimator):
    """A two-class image classifier that is tuned on a validation set and not refitted on it."""

    def fit(self, X: np.ndarray, y: np.ndarray, *, X_val: np.ndarray, y_val: np.ndarray) -> Self:
        """Takes (N, M, p_1, ..., p_D) images and (N,) labels, for training and for tuning."""
        self.classes_ = np.unique(y)
        if len(self.classes_) != 2:
            raise ValueError(f"the training set needs two classes, but has {self.classes_}")
        self.image_shape_ = X.shape[1:]
        self._check_shape(X_val)
        y, y_val = ((np.asarray(v) == self.classes_[1]).astype(int) for v in (y, y_val))
        self._fit(X, y, X_val, y_val)
        return self

    def decision_function(self, X: np.ndarray) -> np.ndarray:
        """Returns (N,) log odds of the second class."""
        check_is_fitted(self)
        self._check_shape(X)
        return np.asarray(self._logits(X), float)

    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        """Returns (N, 2) probabilities."""
        return expit(self.decision_function(X)[:, None] * [-1, 1])

    def predict(self, X: np.ndarray) -> np.ndarray:
        """Returns (N,) labels."""
        return self.classes_[(self.decision_function(X) > 0).astype(int)]

    def _check_shape(self, X: np.ndarray) -> None:
        if X.shape[1:] != self.image_shape_:
            raise ValueError(f"trained on images of shape {self.image_shape_}, not {X.shape[1:]}")

    def _fit(self, X: np.ndarray, y: np.ndarray, X_val: np.ndarray, y_val: np.ndarray) -> None:
        raise NotImplementedError

    def _logits(self, X: np.ndarray) -> Any:
        raise NotImplementedError


class FeatureRival(Rival):
    """Feature maps learned from the training images, then the paper's L1 logistic head."""

    def _feature_maps(self, X: np.ndarray) -> Iterator[Any]:
        """Yields the candidates: functions from images to (N, features)."""
        raise NotImplementedError

    def _fit(self, X: np.ndarray, y: np.ndarray, X_val: np.ndarray, y_val: np.ndarray) -> None:
        trials = []
        for features in self._feature_maps(X):
            scaler = StandardScaler()
            train = scaler.fit_transform(np.asarray(features(X), float))
            validation = scaler.transform(np.asarray(features(X_val), float))
            trials += [
                (
                    demerit(validation @ slopes + intercept, y_val),
                    features,
                    scaler,
                    slopes,
                    intercept,
                )
                for slopes, intercept in lasso_path(train, y)
            ]
        best = min(trials, key=lambda trial: trial[0])
        _, self.features_, self.scaler_, self.coef_, self.intercept_ = best

    def _logits(self, X: np.ndarray) -> np.ndarray:
        features = self.scaler_.transform(np.asarray(self.features_(X), float))
        return features @ self.coef_ + self.intercept_


def log_loss(logits: np.ndarray, y: np.ndarray) -> float:
    """The mean negative log likelihood of labels 0 and 1; infinite if training diverged."""
    if not np.isfinite(logits).all():
        return np.inf
    return float(np.logaddexp(0, np.where(y, -logits, logits)).mean())


def demerit(logits: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """What tuning minimises: the error rate, as in the paper, and the log loss to break ties."""
    return float(np.mean((logits > 0) != y)), log_loss(logits, y)


def logistic(
    features: np.ndarray, y: np.ndarray, penalty: float, l1_ratio: float
) -> tuple[np.ndarray, float]:
    """Minimises the summed log loss plus a penalty, L1 or half L2, of centred (N, F) features.

    Returns:
        (F,) slopes and the intercept.
    """
    model = logistic_model(1 / penalty, l1_ratio)
    with warnings.catch_warnings():  # An unfinished fit is still a candidate for validation.
        warnings.simplefilter("ignore", ConvergenceWarning)
        model.fit(features, y)
    return model.coef_[0], model.intercept_[0]


def lasso_path(features: np.ndarray, y: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """Yields L1 logistic fits of centred features, from the empty model to a hundredth its penalty.

    Each is solved on a few hundred candidates, which grow until no other feature would enter.
    """
    slopes, intercept = np.zeros(features.shape[1]), np.log(y.mean() / (1 - y.mean()))
    yield slopes, intercept
    pull = np.abs((y - y.mean()) @ features)
    if not pull.any():
        return
    for penalty in pull.max() * _PATH[1:]:
        active = slopes != 0
        while True:
            active[np.argsort(np.where(active, np.inf, -pull))[:_CANDIDATES]] = True
            slopes = np.zeros_like(slopes)
            slopes[active], intercept = logistic(features[:, active], y, penalty, l1_ratio=1)
            pull = np.abs((y - expit(features[:, active] @ slopes[active] + intercept)) @ features)
            if (pull[~active] <= penalty).all():
                break
        yield slopes, intercept


class ModalityScaler:
    """Gives each modality mean 0 and variance 1 over the training images."""

    def __init__(self, images: np.ndarray) -> None:
        axes = (0, *range(2, images.ndim))
        self.mean = images.mean(axes, float, keepdims=True).astype(np.float32)
        spread = (images - self.mean).std(axes, keepdims=True)
        self.spread = np.where(spread > 0, spread, 1).astype(np.float32)

    def __call__(self, images: np.ndarray) -> np.ndarray:
        return (images.astype(np.float32) - self.mean) / self.spread
