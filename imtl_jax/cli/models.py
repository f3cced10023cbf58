"""The estimators that the flags ask for, and how the commands call them."""

import argparse
from typing import Any

import numpy as np

import imtl_jax as imtl
from imtl_jax.cli.inputs import estimator_bytes
from imtl_jax.cli.runtime import show_progress
from imtl_jax.data.studies.dataset import Dataset
from imtl_jax.data.studies.labels import default_positive
from imtl_jax.estimators.model_file import load_answers
from imtl_jax.heads.fitted import predictions
from imtl_jax.heads.prevalence import class_shares

LAYER_SETTINGS = ("rank", "penalty", "features", "resize", "backbone", "constraint")


def new_model(
    arguments: argparse.Namespace, labels: np.ndarray | None, positive: str | int | None = None
) -> Any:
    """A transformer, without labels. Only stated flags are passed on: defaults live elsewhere."""
    names = (*LAYER_SETTINGS, "head", "supervision")
    stated = {
        name: value for name in names if (value := getattr(arguments, name, None)) is not None
    }
    if labels is None:
        return _set_running(imtl.IMTLTransformer(**stated, random_state=arguments.seed), arguments)
    if arguments.head == "poisson" and labels.dtype.kind != "f":
        raise ValueError("--head poisson is for a response; for few counts, add --task regression")
    kind = imtl.IMTLRegressor if labels.dtype.kind == "f" else imtl.IMTLClassifier
    model = _set_running(kind(**stated, random_state=arguments.seed), arguments)
    classes = None if labels.dtype.kind == "f" else np.unique(labels)
    return set_prevalence(model, arguments.prevalence, classes, positive)


def load_model(arguments: argparse.Namespace, predicting: bool = True) -> Any:
    """For predicting, it is no scikit-learn estimator."""
    return _set_running((load_answers if predicting else imtl.load)(arguments.model), arguments)


def set_prevalence(
    model: Any,
    stated: float | dict[str, float] | None,
    classes: np.ndarray | None,
    positive: str | int | None,
) -> Any:
    """`stated` is the share of the positive class, or of each class by its name."""
    if stated is None:
        return model
    if classes is None:
        raise ValueError("--prevalence is for classes, not for a response")
    if not isinstance(stated, dict):
        if len(classes) > 2:
            example = ",".join(f"{name}={1 / len(classes):.3g}" for name in classes)
            raise ValueError(f"--prevalence needs a share for each class, such as {example}")
        stated = {str(default_positive(classes) if positive is None else positive): stated}
    model.prevalence = class_shares(stated, classes).tolist()
    return model


def train(model: Any, dataset: Dataset) -> Any:
    return model.fit(
        dataset.images,
        dataset.labels,
        groups=dataset.groups,
        modalities=dataset.modalities,
        **_facts(dataset),
    )


def outputs(model: Any, dataset: Dataset) -> np.ndarray:
    """(N, classes) probabilities, or (N, 1) predicted responses."""
    return predictions(model._outputs(dataset.images, **_facts(dataset)))


def describe_model(model: Any) -> str:
    supervision = f", {model.supervision} supervision" if model.supervision else ""
    families = [k.split()[0] if isinstance(k, str) else "your own" for k in model._extractor.keys]
    features = f"{len(model.feature_importances_):,} features ({', '.join(families)})"
    return f"rank {model.rank_}, penalty {model.penalty_:g}, {features}{supervision}"


def _facts(dataset: Dataset) -> dict[str, Any]:
    return {name: getattr(dataset, name) for name in ("observed", "spacing", "bags", "covariates")}


def _set_running(model: Any, arguments: argparse.Namespace) -> Any:
    devices = "all" if getattr(arguments, "coordinator", None) else arguments.devices
    model.devices, model.verbose = devices, show_progress()
    if (memory := estimator_bytes(arguments)) is not None:
        model.memory = memory
    return model
