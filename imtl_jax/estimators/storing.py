"""Estimators to model files, and back."""

from imtl_jax.estimators.base import LayerEstimator, model_of
from imtl_jax.estimators.classifier import IMTLClassifier
from imtl_jax.estimators.regressor import IMTLRegressor
from imtl_jax.estimators.transformer import IMTLTransformer
from imtl_jax.formats.image import File
from imtl_jax.model.file import read_model, write_model

_KINDS = {kind.__name__: kind for kind in (IMTLTransformer, IMTLClassifier, IMTLRegressor)}


def save(model: LayerEstimator, path: File) -> None:
    """Writes the fitted estimator `model`, with its `metadata_`, to `path`, atomically."""
    if type(model) not in _KINDS.values():
        raise ValueError(f"only {', '.join(_KINDS)} can be saved, not {type(model).__name__}")
    write_model(model_of(model), path)


def load(path: File) -> LayerEstimator:
    """The estimator that `save` or `imtl fit` wrote to `path`. It predicts as that one did."""
    model = read_model(path)
    estimator = _KINDS[model.estimator]()
    options = {name: getattr(model.options, name) for name in estimator.get_params()}
    return estimator.set_params(**options)._hold(model)
