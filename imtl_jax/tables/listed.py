"""Files listed in Python: a path for each subject, a row of paths, or a DataFrame of them."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from imtl_jax.notes import warn
from imtl_jax.tables.modalities import match_modalities
from imtl_jax.tables.table import Table, first_file, is_mask_name


def lists_files(X: Any) -> bool:
    """Whether `X` holds paths, and not pixels."""
    if hasattr(X, "iloc"):
        X = np.asarray(X[:1])
    if not isinstance(X, list | tuple | np.ndarray) or getattr(X, "ndim", 1) not in (1, 2):
        return False
    if isinstance(X, np.ndarray) and X.dtype.kind not in "OUT":
        return False
    return any(isinstance(cell, str | os.PathLike) for row in X[:1] for cell in _cells(row))


def listed_table(X: Any, modalities: Sequence[str] | None, count: int | None) -> Table:
    """The files of whatever `lists_files`.

    Args:
        X: None, NaN or "" is a missing modality. A DataFrame's columns
            name the modalities, except that one called "mask" holds each subject's mask.
        modalities: A fitted model's. They are found by name, and given in this order.
        count: How many modalities are wanted.
    """
    headings = list(X.columns) if hasattr(X, "columns") else []
    names = headings if all(isinstance(name, str) for name in headings) else []
    rows = [list(_cells(row)) for row in (np.asarray(X, object) if hasattr(X, "iloc") else X)]
    for n, row in enumerate(rows):
        if len(row) != len(rows[0]):
            raise ValueError(f"subject {n} has {len(row)} files, but subject 0 has {len(rows[0])}")
    columns, mask = _choose_columns(names, len(rows[0]), modalities, count)

    def path(n: int, column: int) -> Any:
        cell = rows[n][column]
        if isinstance(cell, str | os.PathLike):
            return cell or None
        if cell is None or cell is np.ma.masked or str(cell) in ("nan", "<NA>"):
            return None
        under = f" under {names[column]!r}" if names else ""
        raise ValueError(f"subject {n} has {cell!r}{under}, where a path is expected")

    files = [[path(n, column) for column in columns] for n in range(len(rows))]
    named = tuple(modalities or (names[i] for i in columns)) if names and columns[1:] else None
    return Table(
        list(map(first_file, files)),
        [row if row[1:] else row[0] or row for row in files],
        named,
        masks=None
        if mask is None
        else [list(filter(None, [path(n, mask)])) for n in range(len(X))],
    )


def _cells(row: Any) -> Sequence[Any]:
    several = isinstance(row, list | tuple) or getattr(row, "shape", ()) != ()
    return row if several else [row]


def _choose_columns(
    names: list[str], width: int, modalities: Sequence[str] | None, count: int | None
) -> tuple[list[int], int | None]:
    """The columns of the modalities, in the model's order, and that of the masks."""
    columns = list(range(width))
    wanted = {name.casefold() for name in modalities or ()}
    masks = [i for i, name in enumerate(names) if is_mask_name(name)]
    mask = None
    spare = count != width or "path" in map(str.casefold, names)  # Else it may be a modality.
    if masks and width > 1 and spare and names[masks[0]].casefold() not in wanted:
        columns.remove(mask := masks[0])
    if names and modalities and len(columns) > 1:
        own = [names[i] for i in columns]
        order = match_modalities("X", own, len(own), modalities, rename=True)
        columns = [columns[i] for i in order]
        if {names[i].casefold() for i in columns} != wanted:
            warn(f"the columns {', '.join(own)} were taken in order as {', '.join(modalities)}")
    return columns, mask
