"""The yardstick for any image model: a linear model of each modality's pixel histogram."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.validation import check_is_fitted

from imtl_jax.engine.inputs import Images
from imtl_jax.heads.logistic import l2_logistic
from imtl_jax.heads.plan import has_validation, plan_tuning
from imtl_jax.heads.targets import accuracy, class_weights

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
        images, new = Images(X, observed), None
        if has_validation(X_val, y_val, observed_val):
            new = Images(X_val, observed_val).conform(images.shape[1:], images.modalities)
        validation = None if new is None else (y_val, len(new))
        plan = plan_tuning(is_classifier(self), y, len(images), groups, validation, required=False)
        features = pixel_summary(images)
        trials = list(plan.problem(features, None if new is None else pixel_summary(new)).trials())
        losses = np.zeros(len(_PENALTIES))
        for train, y_train, test, y_test in trials:
            scaler = _scaler().fit(train)
            train, test = scaler.transform(train), scaler.transform(test)
            losses += [
                self._loss(self._head(penalty).fit(train, y_train), test, y_test)
                for penalty in _PENALTIES
            ]
        self.penalty_ = float(_PENALTIES[losses.argmin()] if trials else 1.0)
        y = plan.targets if plan.labels is None else plan.labels[plan.targets]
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

    def _head(self, penalty: float) -> LogisticRegression:
        return l2_logistic(1 / penalty, class_weight="balanced", solver="newton-cg")

    def _loss(self, head: Any, features: np.ndarray, y: np.ndarray) -> float:
        chances = head.predict_proba(features)[np.arange(len(y)), y]
        return -len(y) * class_weights(y) @ np.log(chances + 1e-12)


class PixelSummaryRegressor(RegressorMixin, _PixelSummaryModel):
    """Ridge regression on the same summary, tuned for held-out squared error."""

    def _head(self, penalty: float) -> Ridge:
        return Ridge(alpha=penalty)

    def _loss(self, head: Any, features: np.ndarray, y: np.ndarray) -> float:
        return np.square(head.predict(features) - y).sum()


def _scaler() -> Pipeline:
    return make_pipeline(SimpleImputer(keep_empty_features=True), StandardScaler())
