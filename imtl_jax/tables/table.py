"""A label table: which columns hold the paths, the labels, the groups and the rest."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from imtl_jax.formats.image import File, is_image, is_image_name
from imtl_jax.notes import Faults, NoLabels, option, some, warn
from imtl_jax.tables.columns import Spreadsheet
from imtl_jax.tables.finding import Finder, could_be_path, masks_beside
from imtl_jax.tables.labels import Column, folded, is_missing
from imtl_jax.tables.modalities import match_modalities
from imtl_jax.tables.reading import Reading
from imtl_jax.tables.spacing import is_size

SubjectFiles = File | Sequence[File | None]  # One file, or one a modality with None for missing.

_PATH_NAMES = ("path", "paths", "file", "filename", "file name", "filepath", "image")
_LABEL_NAMES = ("label", "labels", "class", "response")
_GROUP_NAMES = ("group", "groups")
_LIKE_A_GROUP = re.compile(
    r"(patient|subject|participant|donor|animal|mouse|well|plate|slide)s?[ _-]?(id|no|name)?",
    re.IGNORECASE,
)
_LIKE_AN_ID = re.compile(r"(image|img|file|scan|case|sample|name).*|.*id", re.IGNORECASE)
_LIKE_A_PATH = re.compile(r"(image|img)?[ _-]?(file)?[ _-]?(path|name|id)?s?", re.IGNORECASE)
_CELLS_TRIED = 5


class Table(NamedTuple):
    """A study's files and cells, with an entry for each subject."""

    paths: list[str]  # Each subject's first path, as the table gives it.
    files: list[SubjectFiles]
    modalities: tuple[str, ...] | None = None  # The path columns' names, if each is one modality.
    labels: Column | None = None
    groups: Column | None = None
    heading: str | None = None  # Of a lone path column, unless it is just called `path` or such.
    masks: Sequence[Sequence[File]] | None = None
    spacing: Column | None = None
    batch: Column | None = None
    covariates: tuple[Column, ...] = ()
    others: tuple[Column, ...] = ()  # Every column but that of `paths`.
    rows: list[int] | None = None  # Their numbers, if they are from a file.

    @property
    def grouped(self) -> bool:
        """Whether the user gave groups. The scenes of a file are grouped without being asked."""
        return self.groups is not None and bool(self.groups.source)

    def take(self, rows: Sequence[int]) -> "Table":
        def take(field: Any) -> Any:
            if isinstance(field, Column):
                return field.take(rows)
            if isinstance(field, tuple):
                return tuple(map(take, field))
            return [field[row] for row in rows] if isinstance(field, list) else field

        return Table._make(map(take, self))


def files_of(entry: SubjectFiles) -> list[File | None]:
    return [entry] if isinstance(entry, str | os.PathLike) else list(entry)


def first_file(entry: SubjectFiles) -> str:
    """The file that names a subject; empty if it has none."""
    return os.fspath(next(filter(None, files_of(entry)), ""))


def is_mask_name(heading: str) -> bool:
    return bool(re.fullmatch(r"masks?([ _-]?(path|file ?(name)?))?", heading.casefold()))


def read_table(path: Path, reading: Reading, faults: Faults) -> Table:
    """Reads a table with a `path` column, one column of paths a modality, or a column of IDs.

    Args:
        path: A CSV, TSV or xlsx file. Its paths are relative to its folder.
        reading: Names the columns that are wanted.
        faults: Is given those that spoil only a row, or only a column.
    """
    asked = [reading.label, reading.group, reading.spacing, reading.batch, *reading.covariates]
    columns = Spreadsheet(
        path, [*_PATH_NAMES, *_LABEL_NAMES, *_GROUP_NAMES, *filter(None, asked)], reading.content
    )

    def named(name: str | None, optional: bool = False) -> Column | None:
        try:
            return None if not name else columns.find([name]) if optional else columns.require(name)
        except ValueError as error:
            faults.add(error)
            return None

    labels = groups = spacing = None
    if reading.labelled:
        labels = named(reading.label) if reading.label else columns.find(_LABEL_NAMES)
        if labels is None and not reading.label:
            raise NoLabels(
                f"{path}: it has no column 'label', only {columns}; name one with {option('label')}"
            )
    if reading.grouped:
        groups = named(reading.group, "group" in reading.remembered)
        if groups is None and (not reading.group or "group" in reading.remembered):
            groups = columns.find(_GROUP_NAMES)
    if reading.spacing and not is_size(reading.spacing):
        spacing = named(reading.spacing, "spacing" in reading.remembered)
    batch = named(reading.batch)
    covariates = tuple(c._replace(name=n) for n in reading.covariates if (c := named(n)))
    if labels is not None and groups is None and reading.grouped:
        _point_out_groups(columns, [labels, batch])
    table = _find_files(columns, reading, [labels, spacing, batch, *covariates], faults)
    return table._replace(
        labels=labels, groups=groups, spacing=spacing, batch=batch, covariates=covariates
    )


def _find_files(
    columns: Spreadsheet, reading: Reading, taken: Sequence[Column | None], faults: Faults
) -> Table:
    finder, names = Finder(columns.path.parent), {folded(c.name) for c in taken if c}
    free = [column for column in columns.all() if folded(column.name) not in names]
    sources, mask = _path_columns(columns, free, reading)
    by_id = not sources
    sources = sources or [_id_column(columns, free, finder)]
    if reading.labelled:
        _check_no_repeats(columns, sources, faults)
    found = [_locate(source, finder, faults) for source in sources]
    paths, files = [], []
    for n, row in enumerate(zip(*found, strict=True)):
        cells = [source.cells[n] for source, file in zip(sources, row, strict=True) if file]
        if not cells:
            faults.add(columns.fault(f"row {sources[0].rows[n]} names no image"), n)
            cells, row = [""], (finder.folder, *row[1:])
        paths.append(os.path.relpath(row[0], finder.folder) if by_id else _slashed(cells[0]))
        files.append(list(row) if row[1:] else row[0])
    masks = None
    if mask is not None and reading.masks in (None, "use"):
        masks = [[file] if file else [] for file in _locate(mask, finder, faults)]
    elif reading.masks == "use":
        masks = masks_beside(
            [next(filter(None, row), finder.folder) for row in zip(*found, strict=True)]
        )
    lone = not sources[1:]
    plain = by_id or _LIKE_A_PATH.fullmatch(sources[0].name)
    shown = None if by_id or not lone else sources[0].name
    return Table(
        paths,
        files,
        None if lone else tuple(source.name for source in sources),
        heading=sources[0].name if lone and not plain else None,
        masks=masks,
        others=tuple(column for column in columns.all() if column.name not in ("", shown)),
        rows=list(sources[0].rows),
    )


def _path_columns(
    columns: Spreadsheet, free: Sequence[Column], reading: Reading
) -> tuple[list[Column], Column | None]:
    """The column of paths, or one a modality, or none; and that of the masks."""
    modalities = reading.modalities
    known = set(map(folded, [*(reading.expected_modalities or ()), *(modalities or ())]))
    names = [
        c.name for c in free if folded(c.name) in known or _holds_images(c, columns.path.parent)
    ]
    mask = next((name for name in names if is_mask_name(name) and folded(name) not in known), None)
    counted = reading.expected_count == len(names) and not reading.expected_modalities
    single = columns.find(_PATH_NAMES)
    if single is None or single.name not in names:
        columns.check_saved(range(len(columns.names)))  # Any of them could be a modality.
        mask = None if reading.masks == "images" or counted or len(names) == 1 else mask
        names = [name for name in names if name != mask] or ([single.name] if single else [])
    else:
        names = [single.name]
    if not all(names):
        raise columns.fault("a column of image paths has no name in the header")
    sources = [columns.require(name) for name in names]
    if modalities is not None and len(names) > 1:
        order = match_modalities(f"{columns.path}: it", names, len(names), modalities, rename=True)
        sources = [sources[i]._replace(name=n) for i, n in zip(order, modalities, strict=True)]
    return sources, None if mask is None or reading.masks == "images" else columns.require(mask)


def _holds_images(column: Column, folder: Path) -> bool:
    """By their suffixes, or else as the first few are series folders or files without one."""
    cells = [_slashed(cell) for cell in column.cells if not is_missing(cell)]
    if any(map(is_image_name, cells)):
        return True
    distinct = 2 * len(set(cells)) > len(cells) and not all(map(str.isdigit, cells))
    tried = [cell for cell in cells[:_CELLS_TRIED] if could_be_path(cell)]
    return distinct and any(is_image(folder / cell) for cell in tried)


def _id_column(columns: Spreadsheet, free: Sequence[Column], finder: Finder) -> Column:
    """The one whose cells are the stems of images beneath the table's folder."""
    matches = {}
    for column in free:
        cells = {_slashed(cell) for cell in column.cells if not is_missing(cell)}
        if column.name and 2 * len(cells) > len(column.cells):
            found = [finder.find(_slashed(cell)) if cell else [] for cell in column.cells]
            if 2 * sum(map(bool, found)) > len(found):
                matches[column.name] = found
    names = [name for name in matches if _LIKE_AN_ID.fullmatch(name)] or list(matches)
    if not names:
        raise columns.fault(
            f"it has no column of image paths, nor of the names of images under "
            f"{finder.folder.resolve()}, only {columns}"
        )
    if any(matches[name] != matches[names[0]] for name in names):
        each = some(list(map(repr, names)))
        raise columns.fault(f"each of {each} could name the images; call the right one 'path'")
    return columns.require(names[0])


def _locate(column: Column, finder: Finder, faults: Faults) -> list[Path | None]:
    """Each cell's file. One that is not found is left for the reader to name."""
    files: list[Path | None] = []
    converted = []
    for n, cell in enumerate(map(_slashed, column.cells)):
        found = [] if is_missing(cell) else finder.find(cell)
        if found[1:]:
            faults.add(column.fault(n, f"which could be {some(found)}; give its path"), n)
        files.append(None if is_missing(cell) else found[0] if found else finder.folder / cell)
        if found and is_image_name(cell) and folded(found[0].suffix) != folded(Path(cell).suffix):
            converted.append(f"{found[0]} for {cell}")
    if converted:
        warn(f"files of another format were taken: {some(converted, 1)}")
    return files


def _point_out_groups(columns: Spreadsheet, used: Sequence[Column | None]) -> None:
    """Warns of a column that seems to hold groups, for scores without them would flatter."""
    for column in columns.all():
        cells = list(filter(None, column.cells))
        if (
            column not in used
            and _LIKE_A_GROUP.fullmatch(column.name)
            and len(set(cells)) < len(cells)
        ):
            warn(
                f"the column {column.name!r} is not used; to keep its groups whole, give "
                f"{option('group', column.name)}"
            )


def _check_no_repeats(columns: Spreadsheet, sources: Sequence[Column], faults: Faults) -> None:
    """A name typed twice is a slip, unlike a cell that was merged over two rows."""
    seen: dict[str, int] = {}
    merged = columns.merged_rows()
    for source in sources:
        for n, (number, cell) in enumerate(zip(source.rows, source.cells, strict=True)):
            first = number if is_missing(cell) else seen.setdefault(_slashed(cell), number)
            if first != number and number not in merged:
                faults.add(columns.fault(f"rows {first} and {number} both name {cell}"), n)


def _slashed(cell: str) -> str:
    return cell.replace("\\", "/")
