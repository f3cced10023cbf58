"""What the three estimators share: scikit-learn's protocol round a `Model`."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from imtl_jax.core.layers import Factors, Layers
from imtl_jax.model import upgrades
from imtl_jax.model.inputs import subjects_for
from imtl_jax.model.options import Options
from imtl_jax.model.predicting import features_of, glanced_at, novelty_of
from imtl_jax.model.record import EstimatorName, Model
from imtl_jax.runtime.extraction import encode_all
from imtl_jax.study.given import ImagesLike, modality_names, training_study
from imtl_jax.study.record import Study


class LayerEstimator(TransformerMixin, BaseEstimator):
    """Subclasses declare the options, and pass what `fit_model` gives to `_hold`."""

    _name: EstimatorName
    _model: Model

    def transform(
        self, X: ImagesLike, observed: ArrayLike | None = None, *, spacing: ArrayLike | None = None
    ) -> np.ndarray:
        """Each image's or tile's features `(N, F)`. They do not depend on the other images."""
        model, study = self._new(X, observed, spacing, predicting=False)
        return features_of(model, study.images).copy()

    def fit_transform(
        self,
        X: ImagesLike,
        y: ArrayLike | None = None,
        *,
        observed: ArrayLike | None = None,
        spacing: ArrayLike | None = None,
        **options: Any,
    ) -> np.ndarray:
        """`fit` with these `options`, then `transform`. Each image is described once."""
        methods = (type(self).fit, type(self).transform)
        # A subclass that overrides either method gets the caller's X, and not a study.
        if all(each.__module__.startswith("imtl_jax.") for each in methods):
            columns = {
                k: options.pop(k)
                for k in ("groups", "bags", "covariates")
                if k in options and self._name != "IMTLTransformer"
            }
            labels = None if self._name == "IMTLTransformer" else y
            X = training_study(
                X,
                options.get("modalities"),
                options_of(self).memory,
                observed,
                spacing,
                y=labels,
                **columns,
            )
            y = observed = spacing = None
        self.fit(X, y, observed=observed, spacing=spacing, **options)
        return self.transform(X, observed, spacing=spacing)

    def encode(
        self, X: ImagesLike, observed: ArrayLike | None = None, *, spacing: ArrayLike | None = None
    ) -> Layers:
        """The subjects' layers on the fitted bases and the model's grid, as `imtl.encode` gives."""
        model, study = self._new(X, observed, spacing, predicting=False)
        return encode_all(model.extractor, glanced_at(model, study.images)[0])

    def novelty(
        self, X: ImagesLike, observed: ArrayLike | None = None, *, spacing: ArrayLike | None = None
    ) -> np.ndarray:
        """Scores `(N,)`, above 1 where an image is unlike the training ones. A warning says how."""
        return novelty_of(*self._new(X, observed, spacing, predicting=False))

    def get_feature_names_out(self, input_features: Sequence[str] | None = None) -> np.ndarray:
        """The features' names `(F,)`. `input_features` may name the modalities."""
        names = modality_names(input_features, self.image_shape_[0]) or self.modalities_
        return model_of(self).columns(names).names

    @property
    def feature_groups_(self) -> np.ndarray:
        """The group `(F,)` that each feature belongs to."""
        return model_of(self).columns().groups

    @property
    def feature_families_(self) -> np.ndarray:
        """The family `(F,)` that each feature comes from."""
        return model_of(self).columns().families

    @property
    def bases_(self) -> Factors:
        """The shared layers: D arrays `(M, p_d, R)`."""
        return model_of(self).extractor.bases

    @property
    def rank_(self) -> int:
        return self.bases_[0].shape[-1]

    @property
    def penalty_(self) -> float:
        return model_of(self).extractor.penalty

    @property
    def image_shape_(self) -> tuple[int, ...]:
        """`(M, p_1, ..., p_D)` of the model's grid."""
        return model_of(self).image_shape

    @property
    def spacing_(self) -> tuple[float, ...] | None:
        """`(D,)` of the model's grid, in mm; None if it is not known."""
        return model_of(self).grid.spacing

    @property
    def n_iter_(self) -> int:
        return len(np.asarray(self.history_)) - 1

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        lacking = (Options._field_defaults.keys() & self._get_param_names()) - state.keys()
        names = upgrades.ATTRIBUTES if "_extractor" in state else ()
        old = {name.strip("_"): state.pop(name) for name in names if name in state}
        super().__setstate__({name: Options._field_defaults[name] for name in lacking} | state)
        if old:  # Releases 1 and 2 held a fitted model as loose attributes.
            old |= {"estimator": self._name, "options": options_of(self)}
            self._hold(upgrades.upgraded(old | {"importances": state.get("feature_importances_")}))

    def _hold(self, model: Model) -> Self:
        self._model, self.metadata_ = model, dict(model.metadata or {})
        self.modalities_, self.history_, self.converged_ = (
            model.modalities,
            model.history,
            model.converged,
        )
        if model.head is not None:
            self.tuning_, self.feature_importances_ = model.tuning, model.importances
        if model.classes is not None:
            self.classes_ = model.classes
        return self

    def _new(self, X: ImagesLike, *given: Any, **named: Any) -> tuple[Model, Study]:
        return (model := model_of(self)), subjects_for(model, X, *given, **named)


def options_of(estimator: LayerEstimator) -> Options:
    return Options(**{k: getattr(estimator, k) for k in Options._fields if hasattr(estimator, k)})


def model_of(estimator: LayerEstimator) -> Model:
    """What it has learned, with its options and its public attributes as they are now."""
    check_is_fitted(estimator, "_model")
    return estimator._model._replace(
        options=options_of(estimator),
        modalities=estimator.modalities_,
        metadata=estimator.metadata_,
        classes=getattr(estimator, "classes_", None),
    )
