"""The yardstick for any image model: a linear model of each modality's pixel histogram."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GroupKFold, KFold, StratifiedGroupKFold, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

_QUANTILES = (0.01, 0.1, 0.5, 0.9, 0.99, 0.999, 1.0)
_PENALTIES = np.logspace(3, -3, 13)  # Strongest first, so that it wins a tie.
_FOLDS = 5
_BATCH_PIXELS = 2**22


def pixel_summary(images: Any, observed: Any = None) -> np.ndarray:
    """Gives each modality's mean, log standard deviation and seven quantiles.

    Args:
        images: (N, M, p_1, ..., p_D), anything with a shape that can be sliced by subject.
        observed: (N, M) or the images' shape; false where a value is to be ignored.

    Returns:
        (N, 9 M). NaN stands for a modality with no observed pixel, and for the log of no spread.
    """
    shape = np.shape(images)
    if len(shape) < 4 or 0 in shape:
        raise ValueError(f"images must be (subjects, modalities, p_1, p_2, ...), not {shape}")
    if observed is not None and np.shape(observed) not in (shape, shape[:2]):
        raise ValueError(f"observed must have shape {shape[:2]} or {shape}: {np.shape(observed)}")
    summary = np.full((*shape[:2], 2 + len(_QUANTILES)), np.nan)
    for subject, modality, pixels in _observed_pixels(images, observed, shape):
        if not np.isfinite(pixels).all():
            raise ValueError(f"subject {subject} has a NaN or infinity in modality {modality}")
        if pixels.size:
            spread = np.log(pixels.std()) if np.ptp(pixels) else np.nan
            summary[subject, modality] = pixels.mean(), spread, *np.quantile(pixels, _QUANTILES)
    return summary.reshape(shape[0], -1)


def _observed_pixels(
    images: Any, observed: Any, shape: tuple[int, ...]
) -> Iterator[tuple[int, int, np.ndarray]]:
    step = max(1, _BATCH_PIXELS // int(np.prod(shape[1:])))
    for start in range(0, shape[0], step):
        batch = np.asarray(images[start : start + step], np.float64)
        seen = None if observed is None else np.asarray(observed[start : start + step], bool)
        for i, m in np.ndindex(batch.shape[:2]):
            yield start + i, m, (batch[i, m] if seen is None else batch[i, m][seen[i, m]]).ravel()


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

        Args:
            X: (N, M, p_1, ..., p_D) training images.
            y: (N,) responses.
            X_val: Validation images. They choose the penalty and are not trained on.
            y_val: Their responses.
            groups: (N,) units, such as patients, that cross-validation must not divide.
            observed: (N, M) or the shape of `X`; false where a value is to be ignored.
            observed_val: The same for `X_val`.
        """
        if (X_val is None) != (y_val is None):
            raise ValueError("give both X_val and y_val, or neither")
        features = pixel_summary(X, observed)
        y = _one_each(y, features, "y")
        self._check_responses(y)
        self.image_shape_ = tuple(np.shape(X)[1:])
        if X_val is None:
            groups = None if groups is None else _one_each(groups, features, "groups")
            folds = self._folds(y, groups)
            trials = [(features[a], y[a], features[b], y[b]) for a, b in folds]
        else:
            held_out = self._summarise(X_val, observed_val)
            trials = [(features, y, held_out, _one_each(y_val, held_out, "y_val"))]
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
        return self

    def predict(self, X: Any, observed: Any = None) -> np.ndarray:
        """Returns (N,) predictions."""
        check_is_fitted(self)
        return self.model_.predict(self._summarise(X, observed))

    def _summarise(self, X: Any, observed: Any) -> np.ndarray:
        if (shape := tuple(np.shape(X)[1:])) != self.image_shape_:
            raise ValueError(f"fitted on images of shape {self.image_shape_}, but got {shape}")
        return pixel_summary(X, observed)

    def _check_responses(self, y: np.ndarray) -> None:
        raise NotImplementedError

    def _folds(self, y: np.ndarray, groups: np.ndarray | None) -> list[tuple[Any, Any]]:
        raise NotImplementedError

    def _head(self, penalty: float) -> Any:
        raise NotImplementedError

    def _loss(self, head: Any, features: np.ndarray, y: np.ndarray) -> float:
        raise NotImplementedError


class PixelSummaryClassifier(ClassifierMixin, _PixelSummaryModel):
    """Logistic regression on `pixel_summary`, with classes weighted equally.

    The penalty minimises the held-out log loss. It is 1 if the data are too few to hold any out.
    """

    def predict_proba(self, X: Any, observed: Any = None) -> np.ndarray:
        """Returns (N, classes) probabilities, in the order of `classes_`."""
        check_is_fitted(self)
        return self.model_.predict_proba(self._summarise(X, observed))

    def _check_responses(self, y: np.ndarray) -> None:
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        if len(self.classes_) < 2:
            raise ValueError(f"two classes are needed, but every label is {self.classes_[0]}")

    def _folds(self, y: np.ndarray, groups: np.ndarray | None) -> list[tuple[Any, Any]]:
        count = min(_FOLDS, np.unique(y, return_counts=True)[1].min(), _units(y, groups))
        if count < 2:
            return []
        splitter = StratifiedKFold(count) if groups is None else StratifiedGroupKFold(count)
        folds = splitter.split(y, y, groups)
        return [(a, b) for a, b in folds if len(b) and np.isin(self.classes_, y[a]).all()]

    def _head(self, penalty: float) -> LogisticRegression:
        return LogisticRegression(C=1 / penalty, class_weight="balanced", solver="newton-cg")

    def _loss(self, head: Any, features: np.ndarray, y: np.ndarray) -> float:
        if len(unknown := np.setdiff1d(y, self.classes_)):
            raise ValueError(f"y_val has the class {unknown[0]}, which no training subject has")
        chances = head.predict_proba(features)[y[:, None] == self.classes_]
        return -compute_sample_weight("balanced", y) @ np.log(chances + 1e-12)


class PixelSummaryRegressor(RegressorMixin, _PixelSummaryModel):
    """Ridge regression on `pixel_summary`, tuned for held-out squared error."""

    def _check_responses(self, y: np.ndarray) -> None:
        if y.dtype.kind not in "biuf" or not np.isfinite(y).all():
            raise ValueError("a regression needs a finite number for each subject")

    def _folds(self, y: np.ndarray, groups: np.ndarray | None) -> list[tuple[Any, Any]]:
        count = min(_FOLDS, _units(y, groups))
        if count < 2:
            return []
        splitter = KFold(count, shuffle=True, random_state=0)
        return list((splitter if groups is None else GroupKFold(count)).split(y, y, groups))

    def _head(self, penalty: float) -> Ridge:
        return Ridge(alpha=penalty)

    def _loss(self, head: Any, features: np.ndarray, y: np.ndarray) -> float:
        self._check_responses(y)
        return np.square(head.predict(features) - y).sum()


def _scaler() -> Any:
    return make_pipeline(SimpleImputer(keep_empty_features=True), StandardScaler())


def _units(y: np.ndarray, groups: np.ndarray | None) -> int:
    return len(y if groups is None else np.unique(groups))


def _one_each(values: Any, features: np.ndarray, name: str) -> np.ndarray:
    values = np.asarray(values)
    if values.shape != (len(features),):
        raise ValueError(f"{name} has shape {values.shape}, but there are {len(features)} subjects")
    return values
