"""The tables that the commands write: their own columns, and then the user's."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from imtl_jax.tables.labels import Column
from imtl_jax.tables.spreadsheet import write_csv


def write_table(
    path: Path | None,
    own: Mapping[str, Any],
    others: Sequence[Column],
    subjects: Sequence[np.ndarray],
) -> None:
    """Each row stands for some `subjects`, and keeps the cells of `others` on which they agree."""
    columns = {name: np.asarray(column, object).tolist() for name, column in own.items()}
    for other in others:
        name = other.name
        while name in columns:
            name += "_input"
        values = ({other.cells[n] for n in members} - {""} for members in subjects)
        columns[name] = [each.pop() if len(each) == 1 else "" for each in values]
    write_csv(path, [list(columns), *zip(*columns.values(), strict=True)])


def prediction_columns(values: np.ndarray, classes: np.ndarray | None) -> dict[str, Any]:
    """From probabilities `(N, K)`, or without `classes` from responses `(N, 1)`."""
    if classes is None:
        return {"prediction": rounded(values[:, 0])}
    each = {f"probability_{c}": rounded(x) for c, x in zip(classes, values.T, strict=True)}
    return {"prediction": classes[values.argmax(axis=1)]} | each


def rounded(values: Iterable[float]) -> list[float]:
    return [float(f"{value:.7g}") for value in values]
