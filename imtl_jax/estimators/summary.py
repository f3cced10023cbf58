"""The yardstick for any image model: a linear model of each modality's pixel histogram."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.validation import check_is_fitted

from imtl_jax.engine.inputs import Images
from imtl_jax.heads.folds import tuning_folds
from imtl_jax.heads.logistic import l2_logistic
from imtl_jax.heads.targets import accuracy, class_numbers, find_classes, one_each

_QUANTILES = (0.01, 0.1, 0.5, 0.9, 0.99, 0.999, 1.0)
_PENALTIES = np.logspace(3, -3, 13)  # Strongest first, so that it wins a tie.
_BATCH_BYTES = 2**24


def pixel_summary(images: Images) -> np.ndarray:
    """The mean, log standard deviation and seven quantiles of each modality's observed pixels.

    Returns:
        (N, 9 M). NaN stands for a modality with no observed pixel, and for the log of no spread.
    """
    summary = np.full((*images.shape[:2], 2 + len(_QUANTILES)), np.nan)
    step = max(1, _BATCH_BYTES // images.subject_bytes)
    for start in range(0, len(images), step):
        batch, mask = images.read(start, start + step, min(step, len(images) - start))
        for i, m in np.ndindex(batch.shape[:2]):
            pixels = (batch[i, m] if mask is None else batch[i, m][mask[i, m]]).astype(float)
            if pixels.size:
                spread = np.log(pixels.std()) if np.ptp(pixels) else np.nan
                summary[start + i, m] = pixels.mean(), spread, *np.quantile(pixels, _QUANTILES)
    return summary.reshape(len(images), -1)


class _PixelSummaryModel(BaseEstimator):
    """Summarises, standardises, and tunes an L2 penalty. Subclasses supply the linear model."""

    def fit(
        self,
        X: Any,
        y: Any,
        *,
        X_val: Any = None,
        y_val: Any = None,
        groups: Any = None,
        observed: Any = None,
        observed_val: Any = None,
    ) -> Self:
        """Tunes on the validation set if there is one, else by folds that keep groups whole.

        The penalty is 1 if the subjects are too few to hold any out.

        Args:
            X: (N, M, p_1, ..., p_D) training images.
            y: (N,) labels or responses.
            X_val: Validation images. They choose the penalty and are not trained on.
            y_val: Their labels or responses.
            groups: (N,) units, such as patients, that cross-validation keeps whole.
            observed: (N, M) or the shape of `X`; false where a value is to be ignored.
            observed_val: The same for `X_val`.
        """
        if (X_val is None) != (y_val is None):
            raise ValueError("give both X_val and y_val, or neither")
        images = Images(X, observed)
        y = one_each("y", y, len(images))
        targets, classes = self._targets(y)
        features = pixel_summary(images)
        if X_val is None:
            groups = None if groups is None else one_each("groups", groups, len(y))
            folds = tuning_folds(targets, classes, groups, seed=0)
            trials = [(features[a], y[a], features[b], y[b]) for a, b in folds]
        else:
            new = Images(X_val, observed_val).conform(images.shape[1:], images.modalities)
            trials = [(features, y, pixel_summary(new), one_each("y_val", y_val, len(new)))]
        losses = np.zeros(len(_PENALTIES))
        for train, y_train, test, y_test in trials:
            scaler = _scaler().fit(train)
            train, test = scaler.transform(train), scaler.transform(test)
            losses += [
                self._loss(self._head(penalty).fit(train, y_train), test, y_test)
                for penalty in _PENALTIES
            ]
        self.penalty_ = float(_PENALTIES[losses.argmin()] if trials else 1.0)
        self.model_ = make_pipeline(_scaler(), self._head(self.penalty_)).fit(features, y)
        self.image_shape_, self.modalities_ = images.shape[1:], images.modalities
        if is_classifier(self):
            self.classes_ = self.model_.classes_
        return self

    def predict(self, X: Any, observed: Any = None) -> np.ndarray:
        """Returns (N,) predictions."""
        features = self._summarise(X, observed)
        return self.model_.predict(features)

    def _summarise(self, X: Any, observed: Any) -> np.ndarray:
        check_is_fitted(self)
        return pixel_summary(Images(X, observed).conform(self.image_shape_, self.modalities_))

    def _targets(self, y: np.ndarray) -> tuple[np.ndarray, int]:
        """Returns class numbers and the count of classes, or the responses and 0."""
        raise NotImplementedError

    def _head(self, penalty: float) -> Any:
        raise NotImplementedError

    def _loss(self, head: Any, features: np.ndarray, y: np.ndarray) -> float:
        raise NotImplementedError


class PixelSummaryClassifier(ClassifierMixin, _PixelSummaryModel):
    """Logistic regression on each modality's mean, log standard deviation and seven quantiles.

    Classes count equally, and the L2 penalty minimises the held-out log loss.
    """

    def predict_proba(self, X: Any, observed: Any = None) -> np.ndarray:
        """Returns (N, classes) probabilities, in the order of `classes_`."""
        features = self._summarise(X, observed)
        return self.model_.predict_proba(features)

    def score(self, X: Any, y: Any, sample_weight: Any = None, observed: Any = None) -> float:
        """Accuracy."""
        return accuracy(y, self.predict(X, observed), sample_weight)

    def _targets(self, y: np.ndarray) -> tuple[np.ndarray, int]:
        classes = find_classes(y)
        return class_numbers("y", y, classes), len(classes)

    def _head(self, penalty: float) -> LogisticRegression:
        return l2_logistic(1 / penalty, class_weight="balanced", solver="newton-cg")

    def _loss(self, head: Any, features: np.ndarray, y: np.ndarray) -> float:
        numbers = class_numbers("y_val", y, head.classes_)
        chances = head.predict_proba(features)[np.arange(len(y)), numbers]
        return -compute_sample_weight("balanced", y) @ np.log(chances + 1e-12)


class PixelSummaryRegressor(RegressorMixin, _PixelSummaryModel):
    """Ridge regression on the same summary, tuned for held-out squared error."""

    def _targets(self, y: np.ndarray) -> tuple[np.ndarray, int]:
        if y.dtype.kind not in "biuf":
            raise ValueError(f"a regression needs numbers, but y holds {y.dtype}")
        return y, 0

    def _head(self, penalty: float) -> Ridge:
        return Ridge(alpha=penalty)

    def _loss(self, head: Any, features: np.ndarray, y: np.ndarray) -> float:
        return np.square(head.predict(features) - y).sum()


def _scaler() -> Pipeline:
    return make_pipeline(SimpleImputer(keep_empty_features=True), StandardScaler())
