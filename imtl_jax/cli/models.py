"""The estimators that the flags ask for, and how the commands call them."""

import argparse
from typing import Any

import numpy as np

import imtl_jax as imtl
from imtl_jax.cli.inputs import estimator_bytes
from imtl_jax.cli.runtime import show_progress
from imtl_jax.data.studies.dataset import Dataset
from imtl_jax.estimators.summary import PixelSummaryClassifier, PixelSummaryRegressor

_SETTINGS = (
    "rank",
    "penalty",
    "features",
    "head",
    "supervision",
    "resize",
    "backbone",
    "constraint",
)


def new_model(arguments: argparse.Namespace, labels: np.ndarray) -> Any:
    """Only what the user stated is passed on, so the defaults live in the estimators alone."""
    stated = {name: getattr(arguments, name) for name in _SETTINGS}
    kind = imtl.IMTLRegressor if labels.dtype.kind == "f" else imtl.IMTLClassifier
    model = kind(**{k: v for k, v in stated.items() if v is not None}, random_state=arguments.seed)
    return _set_running(model, arguments)


def load_model(arguments: argparse.Namespace) -> Any:
    model = imtl.load(arguments.model)
    if not hasattr(model, "predict"):
        raise ValueError(f"{arguments.model} holds a transformer, which predicts nothing")
    return _set_running(model, arguments)


def train(model: Any, dataset: Dataset) -> Any:
    return model.fit(
        dataset.images,
        dataset.labels,
        groups=dataset.groups,
        observed=dataset.observed,
        modalities=dataset.modalities,
    )


def train_pixel_summary(dataset: Dataset) -> Any:
    regression = np.asarray(dataset.labels).dtype.kind == "f"
    model = PixelSummaryRegressor() if regression else PixelSummaryClassifier()
    return model.fit(
        dataset.images, dataset.labels, groups=dataset.groups, observed=dataset.observed
    )


def outputs(model: Any, dataset: Dataset) -> np.ndarray:
    """(N, classes) probabilities, or (N, 1) predicted responses."""
    if hasattr(model, "classes_"):
        return np.asarray(model.predict_proba(dataset.images, observed=dataset.observed))
    return np.asarray(model.predict(dataset.images, observed=dataset.observed))[:, None]


def describe_model(model: Any) -> str:
    supervision = f", {model.supervision} supervision" if model.supervision else ""
    features = f"{len(model.feature_importances_):,} features ({model.features})"
    return f"rank {model.rank_}, penalty {model.penalty_:g}, {features}{supervision}"


def _set_running(model: Any, arguments: argparse.Namespace) -> Any:
    devices = "all" if getattr(arguments, "coordinator", None) else arguments.devices
    model.set_params(devices=devices, verbose=show_progress())
    if (memory := estimator_bytes(arguments)) is not None:
        model.set_params(memory=memory)
    return model
