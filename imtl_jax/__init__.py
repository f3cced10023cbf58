"""Individualized multilayer tensor learning (Tang, Bi and Qu, JASA 2020) in JAX.

Images are `(N, M, p_1, ..., p_D)`: subjects, modalities, then two or more spatial modes.
Names load on first use, so importing the package is instant and starts no JAX backend.
"""

import importlib
from typing import TYPE_CHECKING, Any

from imtl_jax import moved as _moved

if TYPE_CHECKING:
    from imtl_jax.core.api import encode as encode
    from imtl_jax.core.api import encode_with_status as encode_with_status
    from imtl_jax.core.api import fit as fit
    from imtl_jax.core.api import objective as objective
    from imtl_jax.core.identifiability import identifiability as identifiability
    from imtl_jax.core.layers import Layers as Layers
    from imtl_jax.core.layers import reconstruct as reconstruct
    from imtl_jax.core.loop import begin as begin
    from imtl_jax.core.loop import finish as finish
    from imtl_jax.core.loop import step as step
    from imtl_jax.core.rank import choose_rank as choose_rank
    from imtl_jax.core.state import FitResult as FitResult
    from imtl_jax.core.state import State as State
    from imtl_jax.core.state import Status as Status
    from imtl_jax.data.formats.images import read_image as read_image
    from imtl_jax.data.simulation import simulate as simulate
    from imtl_jax.data.simulation import simulate_hidden_signal as simulate_hidden_signal
    from imtl_jax.data.studies.stack import ImageFiles as ImageFiles
    from imtl_jax.engine.compiling import cache_compiled as cache_compiled
    from imtl_jax.estimators.blend_classifier import BlendClassifier as BlendClassifier
    from imtl_jax.estimators.classifier import IMTLClassifier as IMTLClassifier
    from imtl_jax.estimators.model_file import load as load
    from imtl_jax.estimators.model_file import save as save
    from imtl_jax.estimators.regressor import IMTLRegressor as IMTLRegressor
    from imtl_jax.estimators.summary import PixelSummaryClassifier as PixelSummaryClassifier
    from imtl_jax.estimators.summary import PixelSummaryRegressor as PixelSummaryRegressor
    from imtl_jax.estimators.transformer import IMTLTransformer as IMTLTransformer
    from imtl_jax.evaluation.api import evaluate as evaluate
    from imtl_jax.features.paper import paper_features as paper_features
    from imtl_jax.supervised.api import fit_supervised as fit_supervised
    from imtl_jax.supervised.api import predict_supervised as predict_supervised

__version__ = "0.3.0"

_HOMES = {
    "encode": "core.api",
    "encode_with_status": "core.api",
    "fit": "core.api",
    "begin": "core.loop",
    "step": "core.loop",
    "finish": "core.loop",
    "State": "core.state",
    "choose_rank": "core.rank",
    "objective": "core.api",
    "identifiability": "core.identifiability",
    "Layers": "core.layers",
    "reconstruct": "core.layers",
    "FitResult": "core.state",
    "Status": "core.state",
    "read_image": "data.formats.images",
    "simulate": "data.simulation",
    "simulate_hidden_signal": "data.simulation",
    "ImageFiles": "data.studies.stack",
    "cache_compiled": "engine.compiling",
    "BlendClassifier": "estimators.blend_classifier",
    "IMTLClassifier": "estimators.classifier",
    "load": "estimators.model_file",
    "save": "estimators.model_file",
    "IMTLRegressor": "estimators.regressor",
    "PixelSummaryClassifier": "estimators.summary",
    "PixelSummaryRegressor": "estimators.summary",
    "IMTLTransformer": "estimators.transformer",
    "evaluate": "evaluation.api",
    "paper_features": "features.paper",
    "fit_supervised": "supervised.api",
    "predict_supervised": "supervised.api",
}

_MODULES = ("blocks", "plots")

__all__ = sorted(_HOMES)

_moved.keep_importable()


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__", *_MODULES]
