"""From a column of cells to classes, a numeric response, or groups."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

Task = Literal["classification", "regression"]

_MOST_NUMBERED_CLASSES = 10
_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "?", "#value!", "#ref!", "#div/0!"}
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_CONTROL = re.compile(
    r"(no|non|not|neg|negative|normal|control|ctrl|healthy|benign|untreated|wt|wild.?type|false"
    r"|dmso|vehicle|mock|sham)(?![a-z])"
)


class Column(NamedTuple):
    """Cells, with what an error needs to point at one."""

    source: str
    name: str
    cells: Sequence[str]
    rows: Sequence[int]
    decimal_comma: bool = False  # Whether 1,234 is surely a fraction, as between semicolons.

    def fault(self, index: int, cause: str) -> ValueError:
        cell = repr(self.cells[index]) if self.cells[index] else "an empty cell"
        return ValueError(
            f"{self.source}: row {self.rows[index]} has {cell} under {self.name!r}, {cause}"
        )


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def parse_labels(column: Column, task: Task | None = None) -> np.ndarray:
    """(N,) text or integers for classes; floats for a response.

    Without a `task`, numbers are classes if they take two values, or if they are whole and take
    at most ten; other numbers are a response. Text is classes, unless it is a stray among numbers.
    """
    _check_complete(column)
    cells = [unicodedata.normalize("NFKC", cell).replace("\u2212", "-") for cell in column.cells]
    text = [i for i, cell in enumerate(cells) if not _NUMBER.fullmatch(cell)]
    if not text:
        return _from_numbers(_numbers(column._replace(cells=cells)), task)
    digits = {cell for cell in cells if re.match(r"\W{0,2}\d", cell)}
    mostly_numbers = len(text) < len(cells) / 2 or len(digits) > _MOST_NUMBERED_CLASSES
    if task == "regression" or (task is None and mostly_numbers):
        raise column.fault(
            text[0], "which is not a plain number; for classes, give --task classification"
        )
    if task is None:
        _check_one_spelling(column)
    return np.array(column.cells)


def parse_groups(column: Column) -> np.ndarray:
    """(N,) text. Case and spacing are ignored: splitting one patient in two would leak."""
    _check_complete(column)
    spellings: dict[str, str] = {}
    return np.array([spellings.setdefault(_folded(cell), cell) for cell in column.cells])


def default_positive(labels: np.ndarray) -> str | int | None:
    """Of two classes, the later in order, unless only that one is named like a control."""
    classes = np.unique(labels).tolist()
    if labels.dtype.kind == "f" or len(classes) != 2:
        return None
    first, second = (bool(_CONTROL.match(str(name).casefold()) or name == "-") for name in classes)
    return classes[0] if second and not first else classes[1]


def _check_complete(column: Column) -> None:
    for index, cell in enumerate(column.cells):
        if is_missing(cell):
            raise column.fault(index, "where a value is needed; fill it in or remove the row")


def _check_one_spelling(column: Column) -> None:
    spellings: dict[str, str] = {}
    for index, cell in enumerate(column.cells):
        if (other := spellings.setdefault(_folded(cell), cell)) != cell:
            raise column.fault(
                index,
                f"but an earlier row has {other!r}; spell them alike, "
                "or give --task classification if they are different classes",
            )


def _folded(cell: str) -> str:
    return " ".join(cell.casefold().split()).removesuffix(".0")


def _numbers(column: Column) -> np.ndarray:  # (N,)
    commas = [i for i, cell in enumerate(column.cells) if "," in cell]
    if commas and any("." in cell for cell in column.cells):
        raise column.fault(commas[0], "among numbers with a point; use no thousands separators")
    unsure = all(_MAYBE_THOUSANDS.fullmatch(column.cells[i]) for i in commas)
    if commas and unsure and not column.decimal_comma:
        raise column.fault(commas[0], "where the comma may mark thousands; use a point or nothing")
    numbers = np.array([float(cell.replace(",", ".")) for cell in column.cells])
    if not np.isfinite(numbers).all():
        raise column.fault(int(np.argmin(np.isfinite(numbers))), "which is too large")
    return numbers


def _from_numbers(numbers: np.ndarray, task: Task | None) -> np.ndarray:
    whole = bool((numbers == numbers.round()).all() and np.abs(numbers).max() < 2**53)
    few = len(np.unique(numbers)) <= (_MOST_NUMBERED_CLASSES if whole else 2)
    if task == "regression" or (task is None and not few):
        return numbers
    return numbers.astype(np.int64) if whole else numbers.astype(str)
