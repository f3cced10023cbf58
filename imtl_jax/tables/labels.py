"""From a column of cells to classes, a numeric response, groups or a covariate."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from imtl_jax.notes import Faults, option, some, warn
from imtl_jax.tables.numbers import Unclear, is_number, read_numbers

TaskName = Literal["classification", "regression"]

_MOST_NUMBERED_CLASSES = 10
_MISSING = {"", "na", "n/a", "n.a.", "nan", "null", "?", "<na>"}
_FORMULA_ERROR = re.compile(r"#(n/a|nv|div/0!|getting_data|[^\W\d]+[!?])|err:\d{3}")
_DASHES = {"-", "--", ".", "\u2013", "\u2014"}  # Gaps among numbers, but "-" can be a class.
_CONTROL = re.compile(
    r"(no|non|not|neg|negative|normal|control|ctrl|healthy|benign|untreated|wt|wild.?type|false"
    r"|dmso|vehicle|mock|sham)(?![a-z])"
)


class CellError(ValueError):
    """A fault in the cell at `index` of its column."""

    index: int


class Column(NamedTuple):
    """Cells, with what an error needs to point at one."""

    source: str
    name: str
    cells: Sequence[str]
    rows: Sequence[int]
    decimal_comma: bool = False  # Whether 1,234 is surely a fraction, as between semicolons.
    gaps: bool = True  # Whether NA and the like stand for nothing. A folder's name never does.

    def fault(self, index: int, cause: str) -> CellError:
        cell = repr(self.cells[index]) if self.cells[index] else "an empty cell"
        error = CellError(
            f"{self.source}: row {self.rows[index]} has {cell} under {self.name!r}, {cause}"
        )
        error.index = index
        return error

    def take(self, indices: Sequence[int] | np.ndarray) -> "Column":
        cells = [self.cells[i] for i in indices]
        return self._replace(cells=cells, rows=[self.rows[i] for i in indices])

    def parsed(self, parse: Callable[["Column"], np.ndarray], faults: Faults) -> np.ndarray:
        """`parse(self)`. Where `faults` tolerates a bad cell, another cell stands in for it."""
        good = list(range(len(self.cells)))
        while True:
            try:
                values = parse(self.take(good))
            except CellError as error:
                faults.add(error, good.pop(error.index))
                if not good:
                    raise
            else:
                return values[np.searchsorted(good[:-1], range(len(self.cells)))]

    def numbers(self) -> np.ndarray:
        """(N,) floats, with NaN for a gap."""
        given = [i for i, c in enumerate(self.cells) if not is_missing(c) and c not in _DASHES]
        for index in given:
            if not is_number(self.cells[index]):
                raise self.fault(index, "which is not a plain number; for a gap, leave it empty")
        numbers = np.full(len(self.cells), np.nan)
        try:
            numbers[given] = read_numbers([self.cells[i] for i in given], self.decimal_comma)
        except Unclear as error:
            raise self.fault(given[error.index], str(error)) from None
        if np.isinf(numbers).any():
            raise self.fault(int(np.isinf(numbers).argmax()), "which is too large")
        return numbers


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING or bool(_FORMULA_ERROR.fullmatch(cell.casefold()))


def parse_labels(column: Column, task: TaskName | None = None) -> np.ndarray:
    """(N,) text or integers for classes; floats for a response.

    Without a `task`, numbers are classes if they take two values, or if they are whole and take
    at most ten; other numbers are a response. Text is classes, unless it is a stray among numbers.
    """
    _check_complete(column)
    text = [i for i, cell in enumerate(column.cells) if not is_number(cell)]
    if not text:
        return _from_numbers(column.numbers(), task)
    if task == "regression" or (task is None and column.gaps and _mostly_numbers(column.cells)):
        raise column.fault(
            text[0],
            f"which is not a plain number; for classes, give {option('task', 'classification')}",
        )
    if task is None:
        _check_one_spelling(column)
    return np.array(column.cells)


def parse_groups(column: Column) -> np.ndarray:
    """(N,) text. Case, spacing and leading zeros are ignored: a patient split in two would leak."""
    _check_complete(column)
    spellings: dict[str, str] = {}
    groups = [spellings.setdefault(without_zeros(folded(cell)), cell) for cell in column.cells]
    pairs = zip(groups, column.cells, strict=True)
    if joined := sorted({f"{a!r} and {b!r}" for a, b in pairs if folded(a) != folded(b)}):
        warn(f"under {column.name!r}, these are taken to be the same: {some(joined)}")
    return np.array(groups)


def parse_covariate(column: Column, categories: Sequence[str] | None = None) -> np.ndarray:
    """(N,) floats with NaN for a gap, or text with None. Spellings follow known `categories`."""
    given = [cell for cell in column.cells if not is_missing(cell)]
    written = [cell for cell in given if cell not in _DASHES]
    if categories is None and (not given or _mostly_numbers(written)):
        return column.numbers()
    spellings = {folded(name): name for name in categories or ()}
    values = [None if is_missing(c) else spellings.setdefault(folded(c), c) for c in column.cells]
    unseen = [i for i, v in enumerate(values) if v and categories and v not in categories]
    if unseen:
        cause = f"which no training subject had; {len(unseen)} such cell(s) count as gaps"
        warn(f"{column.fault(unseen[0], cause)}")
    covariate = np.array(values, object)
    covariate[unseen] = None
    return covariate


def default_positive(labels: np.ndarray) -> str | int | None:
    """Of two classes, the later in order, unless only that one is named like a control."""
    classes = np.unique(labels).tolist()
    if labels.dtype.kind == "f" or len(classes) != 2:
        return None
    first, second = (bool(_CONTROL.match(str(name).casefold()) or name == "-") for name in classes)
    return classes[0] if second and not first else classes[1]


def folded(cell: str) -> str:
    """What two spellings of one name share."""
    return " ".join(unicodedata.normalize("NFKC", cell).casefold().split()).removesuffix(".0")


def without_zeros(name: str) -> str:
    """P7 for P007."""
    return re.sub(r"(?<![\d.])0+(?=\d)", "", name)


def _mostly_numbers(cells: Sequence[str]) -> bool:
    digits = {cell for cell in cells if re.match(r"\W{0,2}\d", cell)}
    return sum(map(is_number, cells)) > len(cells) / 2 or len(digits) > _MOST_NUMBERED_CLASSES


def _check_complete(column: Column) -> None:
    for index, cell in enumerate(column.cells):
        if column.gaps and is_missing(cell):
            raise column.fault(index, "where a value is needed; fill it in or remove the row")


def _check_one_spelling(column: Column) -> None:
    spellings: dict[str, str] = {}
    for index, cell in enumerate(column.cells):
        if (other := spellings.setdefault(folded(cell).rstrip("."), cell)) != cell:
            raise column.fault(
                index,
                f"but an earlier row has {other!r}; spell them alike, "
                f"or give {option('task', 'classification')} if they are different classes",
            )


def _from_numbers(numbers: np.ndarray, task: TaskName | None) -> np.ndarray:
    whole = bool((numbers == numbers.round()).all() and np.abs(numbers).max() < 2**53)
    few = len(np.unique(numbers)) <= (_MOST_NUMBERED_CLASSES if whole else 2)
    if task == "regression" or (task is None and not few):
        return numbers
    return numbers.astype(np.int64) if whole else numbers.astype(str)
