"""From a command's flags to the library's arguments. Only stated flags are passed on."""

import argparse
from typing import Any

import numpy as np

import imtl_jax as imtl
from imtl_jax.cli.runtime import reading_from, show_progress
from imtl_jax.heads.prevalence import class_shares
from imtl_jax.model.file import read_model
from imtl_jax.model.record import Model
from imtl_jax.notes import gathered, inform, tell
from imtl_jax.study.preparing import for_training
from imtl_jax.study.reading import read
from imtl_jax.study.record import Study

LAYER_SETTINGS = ("rank", "penalty", "features", "resize", "backbone", "constraint")


def read_training(arguments: argparse.Namespace, labelled: bool = True) -> Study:
    """Says what was read, and then what is doubtful."""
    data = arguments.data if isinstance(arguments.data, list) else [arguments.data]
    try:
        with gathered(hold=True) as notes:
            study = for_training(read(data, reading_from(arguments, labelled)))
            facts = study.facts(arguments.resize or "auto")
        tell(note for note in notes if note.kind is None)
        inform("; ".join(facts))
    finally:
        tell(notes)
    return study


def new_estimator(arguments: argparse.Namespace, study: Study) -> Any:
    """A transformer, for a study without labels."""
    names = (*LAYER_SETTINGS, "head", "supervision")
    stated = {k: v for k in names if (v := getattr(arguments, k, None)) is not None}
    stated |= _running(arguments) | {"random_state": arguments.seed}
    if study.labels is None:
        return imtl.IMTLTransformer(**stated)
    classes = None if study.labels.dtype.kind == "f" else np.unique(study.labels)
    if arguments.head == "poisson" and classes is not None:
        raise ValueError("--head poisson is for a response; for few counts, add --task regression")
    kind = imtl.IMTLRegressor if classes is None else imtl.IMTLClassifier
    return kind(**stated, prevalence=_prevalence(arguments, classes, study.recipe.positive))


def stored_model(arguments: argparse.Namespace, predicting: bool = True) -> Model:
    model = read_model(arguments.model)
    if predicting and model.head is None:
        raise ValueError(f"{arguments.model} holds a transformer, which predicts nothing")
    prevalence = _prevalence(arguments, model.classes, model.recipe.positive)
    changes: dict[str, Any] = _running(arguments) | {
        "prevalence": prevalence or model.options.prevalence
    }
    return model._replace(options=model.options._replace(**changes))


def _prevalence(
    arguments: argparse.Namespace, classes: np.ndarray | None, positive: object
) -> list[float] | None:
    """The flag gives the share of the positive class, or of each class by its name."""
    if (stated := getattr(arguments, "prevalence", None)) is None:
        return None
    if classes is None:
        raise ValueError("--prevalence is for classes, not for a response")
    if not isinstance(stated, dict):
        if len(classes) > 2:
            example = ",".join(f"{name}={1 / len(classes):.3g}" for name in classes)
            raise ValueError(f"--prevalence needs a share for each class, such as {example}")
        stated = {str(positive): stated}
    return class_shares(stated, classes).tolist()


def _running(arguments: argparse.Namespace) -> dict[str, Any]:
    devices = "all" if getattr(arguments, "coordinator", None) else arguments.devices
    return {"devices": devices, "verbose": show_progress(), "memory": arguments.memory}
