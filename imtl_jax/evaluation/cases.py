"""The arguments that an estimator of any kind is given in each fold."""

import inspect
from typing import Any, NamedTuple

import numpy as np
from sklearn import get_config
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from imtl_jax.estimators.predictor import LayerPredictor
from imtl_jax.heads.bags import Bags
from imtl_jax.study.record import Study


class Cases(NamedTuple):
    """A subject is a bag, or else an image. Every field but the last has a row for each image."""

    X: Any  # For our estimators, a `Study` of just the images.
    y: np.ndarray
    groups: np.ndarray | None = None
    bags: np.ndarray | None = None
    observed: Any = None
    spacing: np.ndarray | None = None
    covariates: dict[str, np.ndarray] | None = None
    modalities: Any = None

    def subjects(self) -> Bags:
        return Bags.of(self.bags, len(self.y))

    def take(self, subjects: np.ndarray) -> "Cases":
        """These subjects' images, in the order that they have here."""
        rows = np.flatnonzero(np.isin(self.subjects().index, subjects))
        return Cases._make([*(_take(field, rows) for field in self[:-1]), self.modalities])

    def inputs(self, estimator: Any) -> dict[str, Any]:
        """What it is given beside `X`, to train and to predict."""
        given = {"observed": self.observed, "spacing": self.spacing, "covariates": self.covariates}
        if _takes(estimator, "bags"):
            given["bags"] = self.bags
        return {name: value for name, value in given.items() if value is not None}

    def fit_options(self, estimator: Any) -> dict[str, Any]:
        """Groups and names go only to an estimator that has a use for them."""
        options = self.inputs(estimator)
        for name in options:
            if not _takes(estimator, name):
                raise ValueError(f"{name} was given, but {type(estimator).__name__} takes none")
        for name in ("groups", "modalities"):
            if (value := getattr(self, name)) is not None:
                options |= dict.fromkeys(_addresses(estimator, name), value)
        return options


def first_step(estimator: Any) -> Any:
    """The part of an estimator that meets `X`."""
    return first_step(estimator[0]) if isinstance(estimator, Pipeline) else estimator


def _takes(estimator: Any, name: str) -> bool:
    """A subclass of ours may hand its keywords on without naming them."""
    parameters = inspect.signature(estimator.fit).parameters.values()
    hands_on = any(each.kind is each.VAR_KEYWORD for each in parameters)
    return has_fit_parameter(estimator, name) or (
        hands_on and isinstance(estimator, LayerPredictor)
    )


def _take(values: Any, rows: np.ndarray) -> Any:
    """Some rows of an array, a list or a table."""
    if values is None:
        return None
    if isinstance(values, dict):
        return {name: column[rows] for name, column in values.items()}
    if isinstance(values, Study):
        return values.take(rows)
    if hasattr(values, "iloc"):
        return values.iloc[rows]
    if not hasattr(values, "shape"):
        return [values[row] for row in rows]
    return values.tocsr()[rows] if hasattr(values, "tocsr") else values[rows]


def _addresses(estimator: Any, name: str) -> list[str]:
    """The keywords of `fit` under which `name` reaches each part that takes it."""
    if get_config()["enable_metadata_routing"] and not has_fit_parameter(estimator, name):
        return list(estimator.get_metadata_routing().consumes("fit", [name]))
    if isinstance(estimator, Pipeline):
        steps = [(key, step) for key, step in estimator.steps if hasattr(step, "fit")]
        return [f"{key}__{inner}" for key, step in steps for inner in _addresses(step, name)]
    splitter: Any = getattr(estimator, "cv", None)  # As of a grid search.
    if hasattr(splitter, "get_metadata_routing"):
        return list(splitter.get_metadata_routing().consumes("split", [name]))
    return [name] if _takes(estimator, name) else []
