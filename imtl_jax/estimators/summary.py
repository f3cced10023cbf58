"""The yardstick for any image model: a linear model of each modality's pixel histogram."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.validation import check_is_fitted

from imtl_jax.data.studies.own_grids import OwnGrids
from imtl_jax.engine.grid import Grid, check_shape
from imtl_jax.engine.sources import open_subjects
from imtl_jax.heads.bags import Bags, once_a_bag
from imtl_jax.heads.logistic import l2_logistic
from imtl_jax.heads.plan import has_validation, plan_tuning
from imtl_jax.heads.rows import Described, Rows, learn_rows
from imtl_jax.heads.targets import accuracy, class_weights

_QUANTILES = (0.01, 0.1, 0.5, 0.9, 0.99, 0.999, 1.0)
_PENALTIES = np.logspace(3, -3, 13)  # Strongest first, so that it wins a tie.


def pixel_summary(own: OwnGrids) -> np.ndarray:
    """The mean, log standard deviation and seven quantiles of each modality's observed pixels.

    Returns:
        (N, 9 M). NaN stands for a modality with no observed pixel, and for the log of no spread.
    """
    summary = np.full((*own.present.shape, 2 + len(_QUANTILES)), np.nan)
    for n in range(len(own)):
        for m, counted in enumerate(own.counted(n)):
            pixels = counted.compressed().astype(np.float32).astype(float)
            if not np.isfinite(pixels).all():
                raise ValueError(f"{own.names[n]} has a pixel that is not finite")
            if pixels.size:
                spread = np.log(pixels.std()) if np.ptp(pixels) else np.nan
                summary[n, m] = pixels.mean(), spread, *np.quantile(pixels, _QUANTILES)
        if np.isnan(summary[n]).all():
            raise ValueError(f"{own.names[n]} has nothing observed")
    return summary.reshape(len(own), -1)


class _PixelSummaryModel(BaseEstimator):
    """Summarises, standardises, and tunes an L2 penalty. Subclasses supply the linear model."""

    # For bags: what fills the gaps in images' summaries, and what then pools them.
    _imputer: Any = None
    _rows: Rows = Rows()
    _any_size = False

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
        bags: Any = None,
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
            bags: (N,) units that have one label and get one answer. They are tuned by folds.
        """
        own, new = open_subjects(X, observed), None
        self.image_shape_ = (own.present.shape[1], *own.shapes.max(axis=0).tolist())
        self.modalities_, self._any_size = own.modalities, bool(np.ptp(own.shapes, axis=0).any())
        if has_validation(X_val, y_val, observed_val):
            if bags is not None:
                raise ValueError("bags are tuned by folds, so they take no validation set")
            new = self._open(X_val, observed_val)
        units = Bags.of(bags, len(own))
        groups = None if groups is None else units.shared("groups", groups)
        validation, y = None if new is None else (y_val, len(new)), units.shared("y", y)
        plan = plan_tuning(is_classifier(self), y, len(y), groups, validation, required=False)
        features, self._imputer, self._rows = pixel_summary(own), None, Rows()
        if bags is not None:
            self._imputer = SimpleImputer(keep_empty_features=True).fit(features)
            described = Described(self._imputer.transform(features), units, {})
            self._rows, features = learn_rows(described, plan, pooled=True)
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
        if is_classifier(self):
            self.classes_ = self.model_.classes_
        return self

    def predict(self, X: Any, observed: Any = None, *, bags: Any = None) -> np.ndarray:
        """Returns (N,) predictions."""
        features = self._summarise(X, observed, bags)
        return self.model_.predict(features)

    def _open(self, X: Any, observed: Any) -> OwnGrids:
        count, *shape = self.image_shape_
        own = open_subjects(X, observed, None, self.modalities_, count)
        check_shape(own, count, Grid.of_shape(tuple(shape)), self._any_size)
        return own

    def _summarise(self, X: Any, observed: Any, bags: Any) -> np.ndarray:
        """A row for each image: that of its bag."""
        check_is_fitted(self, "model_")
        features = pixel_summary(self._open(X, observed))
        if self._imputer is None:
            if bags is not None:
                raise ValueError("the model was fitted without bags")
            return features
        units = Bags.of(bags, len(features))
        return self._rows.apply(Described(self._imputer.transform(features), units, {}))[
            units.index
        ]

    def _head(self, penalty: float) -> Any:
        raise NotImplementedError

    def _loss(self, head: Any, features: np.ndarray, y: np.ndarray) -> float:
        raise NotImplementedError


class PixelSummaryClassifier(ClassifierMixin, _PixelSummaryModel):
    """Logistic regression on each modality's mean, log standard deviation and seven quantiles.

    Classes count equally, and the L2 penalty minimises the held-out log loss.
    """

    def predict_proba(self, X: Any, observed: Any = None, *, bags: Any = None) -> np.ndarray:
        """Returns (N, classes) probabilities, in the order of `classes_`."""
        features = self._summarise(X, observed, bags)
        return self.model_.predict_proba(features)

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, observed: Any = None, *, bags: Any = None
    ) -> float:
        """Accuracy."""
        return accuracy(*once_a_bag(bags, y, self.predict(X, observed, bags=bags), sample_weight))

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
