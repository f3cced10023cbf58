"""Labelled images with all that is known of them, and how any estimator is given some."""

import dataclasses
import os
from typing import Any, NamedTuple

import numpy as np
from sklearn import get_config
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from imtl_jax.data.studies.own_grids import OwnGrids
from imtl_jax.data.studies.stack import Subset
from imtl_jax.engine.sources import open_subjects
from imtl_jax.estimators.base import LayerEstimator
from imtl_jax.heads.bags import Bags


class Cases(NamedTuple):
    """A subject is a bag, or else an image. Every field but the last has a row for each image."""

    X: Any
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
        if has_fit_parameter(estimator, "bags"):
            given["bags"] = self.bags
        return {name: value for name, value in given.items() if value is not None}

    def fit_options(self, estimator: Any) -> dict[str, Any]:
        """Groups and names go only to an estimator that has a use for them."""
        options = self.inputs(estimator)
        for name in options:
            if not has_fit_parameter(estimator, name):
                raise ValueError(f"{name} was given, but {type(estimator).__name__} takes none")
        for name in ("groups", "modalities"):
            if (value := getattr(self, name)) is not None:
                options |= dict.fromkeys(_addresses(estimator, name), value)
        return options


def count_rows(X: Any) -> int:
    if isinstance(X, str | os.PathLike):
        raise ValueError(f"X must be an array or a list of files, not the one path {X}")
    return X.shape[0] if hasattr(X, "shape") else len(X)


def first_step(estimator: Any) -> Any:
    """The part of an estimator that meets `X`."""
    return first_step(estimator[0]) if isinstance(estimator, Pipeline) else estimator


def open_images(estimator: Any, cases: Cases) -> OwnGrids | None:
    """None if `X` holds no images. Paths count only for our estimators: others read their own."""
    X, parts = cases.X, [estimator, *estimator.get_params().values()]
    if not (isinstance(X, OwnGrids) or any(isinstance(part, LayerEstimator) for part in parts)):
        each = len(X.shape) - 1 if len(getattr(X, "shape", ())) > 1 else np.ndim(next(iter(X)))
        if each < 3:
            return None
    names = [cases.modalities] if isinstance(cases.modalities, str) else cases.modalities
    own = open_subjects(
        X, cases.observed, cases.spacing, names, None if names is None else len(names)
    )
    # A fold may happen to train on one size only, and must not then refuse the others.
    return dataclasses.replace(own, files=True) if np.ptp(own.shapes, axis=0).any() else own


def _take(values: Any, rows: np.ndarray) -> Any:
    """Some rows of an array, a list or a table. Images that are on disk stay there."""
    if values is None:
        return None
    if isinstance(values, dict):
        return {name: column[rows] for name, column in values.items()}
    if isinstance(values, OwnGrids):
        return values.take(rows)
    if hasattr(values, "iloc"):
        return values.iloc[rows]
    if not hasattr(values, "shape"):
        return [values[row] for row in rows]
    if isinstance(values, np.ndarray) and not isinstance(values, np.memmap):
        return values[rows]
    if len(values.shape) > 2:
        return Subset(values, rows)
    return values.tocsr()[rows] if hasattr(values, "tocsr") else np.asarray(values)[rows]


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
    return [name] if has_fit_parameter(estimator, name) else []
