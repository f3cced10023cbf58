"""A label table: its header, and which columns hold the paths, labels and groups."""

import logging
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from imtl_jax.data.formats.images import is_image_name
from imtl_jax.data.formats.stored import Refusal, naming
from imtl_jax.data.studies.files import SubjectFiles, match_modalities
from imtl_jax.data.studies.labels import Column, is_missing
from imtl_jax.data.studies.spreadsheet import Sheet, read_sheets

_PATH_NAMES = ("path", "paths", "file", "filename", "file name", "filepath", "image")
_LABEL_NAMES = ("label", "labels", "class", "response")
_GROUP_NAMES = ("group", "groups")
_LIKE_A_GROUP = re.compile(
    r"(patient|subject|participant|donor|animal|mouse|well|plate|slide)s?[ _-]?(id|no|name)?",
    re.IGNORECASE,
)
_HEADER_WITHIN = 50  # rows
_log = logging.getLogger(__name__)


class Table(NamedTuple):
    paths: list[str]  # Each subject's first path, as the table gives it.
    files: list[SubjectFiles]
    modalities: tuple[str, ...] | None  # The path columns' names, where each is one modality.
    labels: Column | None
    groups: Column | None
    heading: str | None = None  # Of a lone path column, unless it is just called `path` or such.


def read_table(
    path: Path,
    *,
    label: str | None = None,
    group: str | None = None,
    modalities: Sequence[str] | None = None,
    expected: Sequence[str] = (),
    labelled: bool = True,
) -> Table:
    """Reads a table with a `path` column, or else with one column of paths a modality.

    Args:
        path: A CSV, TSV or xlsx file. Its paths are relative to its folder.
        label: The labels' column, if it is not called `label`.
        group: The groups' column, if it is not called `group`.
        modalities: Which path columns to take. By default, all.
        expected: Names of columns that are modalities even if all their cells are empty.
        labelled: Whether to read labels and groups.
    """
    with naming(path):
        sheet, header = _find_table(read_sheets(path))
        columns = _Columns(path, sheet, header)
        single = columns.find(_PATH_NAMES)
        if single is None or not any(map(is_image_name, single.cells)):
            sources = _modality_columns(columns, modalities, expected)
            sources = sources or ([single] if single else [])
        else:
            sources = [single]
        if not sources:
            raise Refusal(f"it has no column of image paths, only {columns}")
        labels = groups = None
        if labelled:
            labels = columns.require(label) if label else columns.find(_LABEL_NAMES)
            if labels is None:
                raise Refusal(f"it has no column 'label', only {columns}; name one with --label")
            groups = columns.require(group) if group else columns.find(_GROUP_NAMES)
            if groups is None:
                _point_out_groups(columns, labels)
            _check_no_repeats(sources)
        cells = [[_slashed(cell) for cell in source.cells] for source in sources]
        rows = [[None if is_missing(c) else c for c in row] for row in zip(*cells, strict=True)]
        for number, row in zip(sources[0].rows, rows, strict=True):
            if not any(row):
                raise Refusal(f"row {number} names no image")
    files = [[_locate(path.parent, cell) if cell else None for cell in row] for row in rows]
    paths = [next(filter(None, row)) for row in rows]
    if len(sources) == 1:
        heading = None if sources[0].name.casefold() in _PATH_NAMES else sources[0].name
        return Table(paths, [row[0] or "" for row in files], None, labels, groups, heading)
    return Table(paths, list(files), tuple(source.name for source in sources), labels, groups)


class _Columns:
    """The columns under a header, found by name whatever its case."""

    def __init__(self, path: Path, sheet: Sheet, header: int) -> None:
        self._path, self._delimiter, self.names = path, sheet.delimiter, sheet.rows[header]
        self._rows = {n: row for n, row in sheet.rows.items() if n > header and row != self.names}
        if not self._rows:
            raise Refusal("it has a header but no rows")
        for number, row in self._rows.items():
            if self._delimiter and any(row[len(self.names) :]):
                raise Refusal(
                    f"row {number} has more cells than the header; "
                    f"put quotes round any cell that holds {self._delimiter!r}"
                )

    def __str__(self) -> str:
        return ", ".join(repr(name) for name in self.names if name)

    def find(self, names: Sequence[str]) -> Column | None:
        """The column of the first of `names` that the header has."""
        for name in names:
            found = [i for i, own in enumerate(self.names) if own.casefold() == name.casefold()]
            if len(found) > 1:
                raise Refusal(f"it has {len(found)} columns called {name!r}")
            if found:
                return self._column(found[0])
        return None

    def require(self, name: str) -> Column:
        column = self.find([name.strip()])
        if column is None:
            raise Refusal(f"it has no column {name!r}, only {self}")
        return column

    def holds_images(self, index: int) -> bool:
        return any(is_image_name(row[index]) for row in self._rows.values() if index < len(row))

    def repeats(self, index: int) -> bool:
        cells = [row[index] for row in self._rows.values() if index < len(row) and row[index]]
        return len(set(cells)) < len(cells)

    def _column(self, index: int) -> Column:
        rows = self._rows
        if self._delimiter:  # A workbook leaves out a row's last empty cells; cut text must not.
            for number, row in rows.items():
                if len(row) <= index:
                    raise Refusal(f"row {number} ends before the column {self.names[index]!r}")
        cells = [row[index] if index < len(row) else "" for row in rows.values()]
        return Column(str(self._path), self.names[index], cells, list(rows), self._delimiter == ";")


def _find_table(sheets: Sequence[Sheet]) -> tuple[Sheet, int]:
    """The sheet, or the delimiter, that gives the most convincing header; and that header's row."""
    found = [(sheet, row) for sheet in sheets if (row := _header_row(sheet)) is not None]
    if not found:
        faults = [sheet.fault for sheet in sheets if sheet.fault]
        raise Refusal(faults[0] if faults else "it has no header row such as 'path,label'")
    merits = [(_known_names(s.rows[row]), len(s.rows[row])) for s, row in found]
    sheet, row = found[merits.index(max(merits))]
    if sheet.delimiter is None and [m[0] for m in merits].count(max(merits)[0]) > 1:
        raise Refusal("more than one of its sheets looks like a label table; keep one")
    if sheet.fault:
        raise Refusal(sheet.fault)
    return sheet, row


def _header_row(sheet: Sheet) -> int | None:
    """The row with the most known names above the first image's path; the lowest, in a tie."""
    above: list[int] = []
    for number, row in list(sheet.rows.items())[:_HEADER_WITHIN]:
        if not any(map(is_image_name, row)):
            above.append(number)
        elif above:
            return max(reversed(above), key=lambda n: _known_names(sheet.rows[n]))
    return next((n for n in above if _known_names(sheet.rows[n])), None)


def _known_names(row: Sequence[str]) -> int:
    return len({cell.casefold() for cell in row} & {*_PATH_NAMES, *_LABEL_NAMES, *_GROUP_NAMES})


def _modality_columns(
    columns: _Columns, modalities: Sequence[str] | None, expected: Sequence[str]
) -> list[Column]:
    known = {name.casefold() for name in (*expected, *(modalities or ()))}
    names = [
        name
        for index, name in enumerate(columns.names)
        if columns.holds_images(index) or name.casefold() in known
    ]
    if not all(names):
        raise Refusal("a column of image paths has no name in the header")
    if modalities is None or len(names) <= 1:
        return [columns.require(name) for name in names]  # One file holds all the channels.
    try:
        order = match_modalities("it", names, len(names), modalities, rename=True)
    except ValueError as error:
        raise Refusal(str(error)) from None
    return [
        columns.require(names[i])._replace(name=name)
        for i, name in zip(order, modalities, strict=True)
    ]


def _point_out_groups(columns: _Columns, labels: Column) -> None:
    """Warns of a column that seems to hold groups, for scores without them would flatter."""
    for index, name in enumerate(columns.names):
        if name != labels.name and _LIKE_A_GROUP.fullmatch(name) and columns.repeats(index):
            _log.warning("the column %r is not used; to keep its groups whole, give --group", name)


def _check_no_repeats(sources: Sequence[Column]) -> None:
    """One image under two subjects could land on both sides of a split."""
    seen: dict[str, int] = {}
    for source in sources:
        for number, cell in zip(source.rows, source.cells, strict=True):
            if not is_missing(cell) and seen.setdefault(_slashed(cell), number) != number:
                raise Refusal(f"rows {seen[_slashed(cell)]} and {number} both name {cell}")


def _slashed(cell: str) -> str:
    return cell.replace("\\", "/")


def _locate(folder: Path, cell: str) -> Path:
    file = folder / cell
    if not cell.isascii() and not file.exists():  # macOS keeps accents apart from their letters.
        decomposed = folder / unicodedata.normalize("NFD", cell)
        return decomposed if decomposed.exists() else file
    return file
