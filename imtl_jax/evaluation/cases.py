"""Labelled images with all that is known of them, and how any estimator is given some."""

from typing import Any, NamedTuple

import numpy as np
from sklearn import get_config
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from imtl_jax.data.studies.own_grids import OwnGrids
from imtl_jax.data.studies.stack import Subset

_INPUTS = ("observed",)  # What an estimator needs again to predict.


class Cases(NamedTuple):
    """Every field but the last has a row for each image."""

    X: Any
    y: np.ndarray
    groups: np.ndarray | None = None
    observed: Any = None
    modalities: Any = None

    def take(self, rows: np.ndarray) -> "Cases":
        return Cases._make([*(take(field, rows) for field in self[:-1]), self.modalities])

    def inputs(self) -> dict[str, Any]:
        return {name: value for name in _INPUTS if (value := getattr(self, name)) is not None}

    def fit(self, estimator: Any) -> Any:
        """Groups and names go only to an estimator that has a use for them."""
        options = self.inputs()
        for name in options:
            if not has_fit_parameter(estimator, name):
                raise ValueError(f"{name} was given, but {type(estimator).__name__} takes none")
        for name in ("groups", "modalities"):
            if (value := getattr(self, name)) is not None:
                options |= dict.fromkeys(_addresses(estimator, name), value)
        return estimator.fit(self.X, self.y, **options)


def count_rows(X: Any) -> int:
    return X.shape[0] if hasattr(X, "shape") else len(X)


def take(values: Any, rows: np.ndarray) -> Any:
    """Some rows of an array, a list or a table. Images that are on disk stay there."""
    if values is None:
        return None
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
    splitter = getattr(estimator, "cv", None)  # As of a grid search.
    if hasattr(splitter, "get_metadata_routing"):
        return list(splitter.get_metadata_routing().consumes("split", [name]))  # type: ignore
    return [name] if has_fit_parameter(estimator, name) else []
