"""The yardstick for any image model: a linear model of each modality's pixel histogram."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import r2_score
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.validation import check_is_fitted

from imtl_jax.heads.bags import Bags, once_a_bag
from imtl_jax.heads.logistic import l2_logistic
from imtl_jax.heads.plan import has_validation, plan_tuning
from imtl_jax.heads.rows import Described, Rows, learn_rows
from imtl_jax.heads.targets import accuracy, class_weights
from imtl_jax.images.grid import Grid, check_shape
from imtl_jax.images.images import Images
from imtl_jax.study.given import ImagesLike, as_study, with_given
from imtl_jax.study.record import Study
from imtl_jax.tables.reading import Reading

_QUANTILES = (0.01, 0.1, 0.5, 0.9, 0.99, 0.999, 1.0)
_PENALTIES = np.logspace(3, -3, 13)  # Strongest first, so that it wins a tie.


def pixel_summary(images: Images) -> np.ndarray:
    """The mean, log standard deviation and seven quantiles of each modality's observed pixels.

    Returns:
        (N, 9 M). NaN stands for a modality with no observed pixel, and for the log of no spread.
    """
    summary = np.full((*images.present.shape, 2 + len(_QUANTILES)), np.nan)
    for n in range(len(images)):
        for m, counted in enumerate(images.counted(n)):
            pixels = counted.compressed().astype(np.float32).astype(float)
            if not np.isfinite(pixels).all():
                raise ValueError(f"{images.names[n]} has a pixel that is not finite")
            if pixels.size:
                spread = np.log(pixels.std()) if np.ptp(pixels) else np.nan
                summary[n, m] = pixels.mean(), spread, *np.quantile(pixels, _QUANTILES)
        if np.isnan(summary[n]).all():
            raise ValueError(f"{images.names[n]} has nothing observed")
    return summary.reshape(len(images), -1)


class _PixelSummaryModel(BaseEstimator):
    """Summarises, standardises, and tunes an L2 penalty. Subclasses supply the linear model."""

    # Set only by a fit on bags: the imputer for missing modalities, and the pooling.
    _imputer: Any = None
    _rows: Rows = Rows()
    _any_size = False
    _mask: np.ndarray | None = None  # The one mask of the training study.

    def fit(
        self,
        X: ImagesLike,
        y: ArrayLike | None = None,
        *,
        X_val: ImagesLike | None = None,
        y_val: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        observed: ArrayLike | None = None,
        observed_val: ArrayLike | None = None,
        bags: ArrayLike | None = None,
    ) -> Self:
        """Tunes on the validation set if there is one, else by folds that keep groups whole.

        The penalty is 1 if the subjects are too few to hold any out.

        Args:
            X: N training images, in any form that `IMTLTransformer` takes.
            y: (N,) labels or responses.
            X_val: Validation images. They choose the penalty and are not trained on.
            y_val: Their labels or responses.
            groups: (N,) units, such as patients, that cross-validation keeps whole.
            observed: (N, M) or the shape of `X`; false where a value is to be ignored.
            observed_val: The same for `X_val`.
            bags: (N,) units that have one label and get one answer. They are tuned by folds.
        """
        study = with_given(as_study(X, observed=observed), observed, y=y, groups=groups, bags=bags)
        self._mask = study.recipe.mask
        images, y, groups, bags = self._whole_images(study), study.labels, study.groups, study.bags
        y_val, new = X_val.labels if y_val is None and isinstance(X_val, Study) else y_val, None
        self.image_shape_ = (images.present.shape[1], *images.shapes.max(axis=0).tolist())
        self.modalities_, self._any_size = images.modalities, images.differ_in_size
        if has_validation(X_val, y_val, observed_val):
            if bags is not None:
                raise ValueError("bags are tuned by folds, so they take no validation set")
            new = self._open(X_val, observed_val)  # type: ignore[arg-type]
        units = Bags.of(bags, len(images))
        groups = None if groups is None else units.shared("groups", groups)
        validation, y = None if new is None else (y_val, len(new)), units.shared("y", y)
        plan = plan_tuning(is_classifier(self), y, len(y), groups, validation, required=False)
        features, self._imputer, self._rows = pixel_summary(images), None, Rows()
        if bags is not None:
            self._imputer = (
                SimpleImputer(keep_empty_features=True)
                .set_output(transform="default")
                .fit(features)
            )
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

    def predict(
        self, X: ImagesLike, observed: ArrayLike | None = None, *, bags: ArrayLike | None = None
    ) -> np.ndarray:
        """Returns (N,) predictions."""
        features = self._summarise(X, observed, bags)
        return self.model_.predict(features)

    def score(
        self,
        X: ImagesLike,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        observed: ArrayLike | None = None,
        *,
        bags: ArrayLike | None = None,
    ) -> float:
        """Accuracy or R² against `y`, weighted by `sample_weight`, over any bags."""
        y = X.labels if y is None and isinstance(X, Study) else y
        y, predicted, weights = once_a_bag(
            bags, y, self.predict(X, observed, bags=bags), sample_weight
        )
        if is_classifier(self):
            return accuracy(y, predicted, weights)
        return float(r2_score(y, predicted, sample_weight=weights))

    def _open(self, X: ImagesLike, observed: ArrayLike | None) -> Images:
        count, *shape = self.image_shape_
        reading = Reading(expected_modalities=self.modalities_, expected_count=count)
        images = self._whole_images(with_given(as_study(X, reading, observed), observed))
        check_shape(images, count, Grid.of_shape(tuple(shape)), self._any_size)
        return images

    def _whole_images(self, study: Study) -> Images:
        """A histogram needs no crops or tiles."""
        mask = self._mask if study.recipe.mask is None else study.recipe.mask
        return study.images if study.prepared else study.images.under(mask)

    def _summarise(
        self, X: ImagesLike, observed: ArrayLike | None = None, bags: ArrayLike | None = None
    ) -> np.ndarray:
        """A row for each image: that of its bag."""
        check_is_fitted(self, "model_")
        features = pixel_summary(self._open(X, observed))
        if self._imputer is None:
            if bags is not None:
                raise ValueError("the model was fitted without bags")
            return features
        units = Bags.of(X.bags if bags is None and isinstance(X, Study) else bags, len(features))
        return self._rows.apply(Described(self._imputer.transform(features), units, {}))[
            units.index
        ]

    def _head(self, penalty: float) -> Any:
        raise NotImplementedError

    def _loss(self, head: Any, features: np.ndarray, y: np.ndarray) -> float:
        raise NotImplementedError


class PixelSummaryClassifier(ClassifierMixin, _PixelSummaryModel):
    """Logistic regression on each modality's mean, log standard deviation and seven quantiles.

    Classes count equally, and the L2 penalty minimises the held-out log loss. The methods'
    arguments are those of `fit`.
    """

    score = _PixelSummaryModel.score

    def predict_proba(
        self, X: ImagesLike, observed: ArrayLike | None = None, *, bags: ArrayLike | None = None
    ) -> np.ndarray:
        """Returns (N, classes) probabilities, in the order of `classes_`."""
        features = self._summarise(X, observed, bags)
        return self.model_.predict_proba(features)

    def _head(self, penalty: float) -> LogisticRegression:
        return l2_logistic(1 / penalty, class_weight="balanced", solver="newton-cg")

    def _loss(self, head: Any, features: np.ndarray, y: np.ndarray) -> float:
        chances = head.predict_proba(features)[np.arange(len(y)), y]
        return -len(y) * class_weights(y) @ np.log(chances + 1e-12)


class PixelSummaryRegressor(RegressorMixin, _PixelSummaryModel):
    """Ridge regression on the same summary, tuned for held-out squared error.

    The methods' arguments are those of `fit`.
    """

    score = _PixelSummaryModel.score

    def _head(self, penalty: float) -> Ridge:
        return Ridge(alpha=penalty)

    def _loss(self, head: Any, features: np.ndarray, y: np.ndarray) -> float:
        return np.square(head.predict(features) - y).sum()


def _scaler() -> Pipeline:
    return make_pipeline(SimpleImputer(keep_empty_features=True), StandardScaler())
