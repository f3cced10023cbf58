"""DATA as the user gave it, whichever its kind, before its images are brought to one grid."""

import dataclasses
import functools
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from imtl_jax.data.formats.images import is_image, split_series
from imtl_jax.data.studies import folders, sets
from imtl_jax.data.studies.channels import match_modalities
from imtl_jax.data.studies.faults import Faults, NoLabels
from imtl_jax.data.studies.files import StudyFiles
from imtl_jax.data.studies.labels import (
    Column,
    default_positive,
    parse_covariate,
    parse_groups,
    parse_labels,
)
from imtl_jax.data.studies.masks import observed_in
from imtl_jax.data.studies.reading import Reading
from imtl_jax.data.studies.scenes import with_scenes
from imtl_jax.data.studies.spacing import is_size, parse_spacing, spacings_of, with_stated
from imtl_jax.data.studies.table import Table, read_table

_TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".xlsx", ".xlsm", ".xls", ".ods")
_log = logging.getLogger(__name__)


class Study(NamedTuple):
    images: Any  # Gives (channels, p_1, ..., p_D) for an integer. Sizes may differ.
    shapes: np.ndarray  # (N, D)
    channels: list[int]  # (M,) which of the images' channels are the modalities
    observed: Any  # (N, channels), or it gives the image's shape for an integer
    paths: list[str]  # (N,)
    modalities: tuple[str, ...] | None
    spacings: np.ndarray  # (N, D) in mm; NaN where it is not known
    table: Table  # The cells that all this was read from.
    labels: np.ndarray | None = None  # (N,); floats are a response, anything else classes
    groups: np.ndarray | None = None  # (N,)
    response: str | None = None  # What the labels are called.
    positive: str | int | None = None  # The class of interest, where there are two.
    covariates: dict[str, np.ndarray] | None = None  # (N,) each
    batch: np.ndarray | None = None  # (N,)
    doubts: Sequence[str] = ()  # What could be read, but may not be what the user meant.
    files: StudyFiles | None = None  # None for a set.

    def where(self, n: int) -> str:
        """What a message calls a subject."""
        return self.paths[n] if self.table.rows is None else f"row {self.table.rows[n]}"

    def readable(self) -> np.ndarray:
        """The indices of the subjects whose images could be read."""
        return np.setdiff1d(
            np.arange(len(self.paths)), list(self.files.faults if self.files else ())
        )

    def present(self) -> np.ndarray:  # (N, M)
        """False where a modality is missing."""
        if self.files is not None:
            return self.files.present[:, self.channels]
        if len(self.observed.shape) == 2:
            return np.asarray(self.observed[...], bool)[:, self.channels]
        return np.ones((len(self.paths), len(self.channels)), bool)


def read_study(data: Sequence[Path], reading: Reading, faults: Faults | None = None) -> Study:
    """Reads a set, a table or class folders; or, without labels, any files and folders.

    With tolerant `faults`, the entries of the subjects in `faults.rows` mean nothing.
    """
    faults = faults or Faults()
    for path in data:
        if not split_series(path)[0].exists():
            raise FileNotFoundError(f"there is no file or folder {path}")
    if len(data) == 1 and data[0].is_file() and data[0].suffix.lower() in _TABLE_SUFFIXES:
        table = read_table(data[0], reading, faults)
    else:
        _refuse_columns(data[0], reading)
        if len(data) == 1 and sets.is_set(data[0]):
            return _from_set(data[0], reading, faults)
        table = _list_files(data, reading)
    study = study_of(with_scenes(table, faults), reading, faults, data[0])
    for doubt in study.doubts:
        _log.warning("%s", doubt)
    subjects = study.files.subjects if study.files else ()
    if moved := [study.paths[n] for n in study.readable() if subjects[n].mappings]:
        _log.warning(
            "the files of %d subject(s) were resampled by their affines to the grid of the first, "
            "such as %s; they are not registered",
            *(len(moved), moved[0]),
        )
    return study


def read_subject(files: Sequence[Path], reading: Reading) -> Study:
    """A study of one subject, from one file or from one file a modality."""
    if reading.spacing and "spacing" not in reading.remembered and not is_size(reading.spacing):
        raise ValueError(f"--spacing {reading.spacing} is not a size such as 0.5um")
    table = Table([str(files[0])], [files if files[1:] else files[0]])
    return study_of(table, reading, source=files[0])


def study_of(
    table: Table, reading: Reading, faults: Faults | None = None, source: Path | str = "X"
) -> Study:
    """Parses the cells, which is quick, and then reads the files."""
    faults = faults or Faults()
    cells = _parse_cells(table, reading, faults)
    stated = _stated_spacing(table, reading, faults)
    files = StudyFiles(
        table.files,
        axes=reading.axes,
        variable=reading.variable,
        modalities=table.modalities or reading.modalities,
        expected=reading.expected_modalities or reading.expected_count,
        align=reading.align,
        lazy=reading.lazy,
        tolerant=faults.tolerant,
        cache_bytes=reading.cache_bytes,
        progress=reading.progress,
    )
    for n, error in files.faults.items():
        if table.paths[n]:  # Else its row names no image, as has been said.
            faults.add(error, n)
    observed = observed_in(files, table.masks, reading.axes, faults)
    spacings, doubt = spacings_of(files, reading.spaced)
    if stated is not None:
        stated[[bool(each.spacing) and not reading.overrule for each in files.subjects]] = np.nan
        spacings, doubt = with_stated(spacings, stated, "--spacing"), None
    count = files.present.shape[1]
    study = Study(
        files,
        files.shapes,
        list(range(count)),
        observed,
        table.paths,
        files.modalities or ((table.heading,) if table.heading and count == 1 else None),
        spacings,
        table,
        doubts=[*files.doubts(), *getattr(observed, "doubts", ()), *filter(None, [doubt])],
        files=files,
        **cells,
    )
    return _as_expected(study, source if table.modalities else table.paths[0], reading)


def _parse_cells(table: Table, reading: Reading, faults: Faults) -> dict[str, Any]:
    """The fields of a `Study` that come from its columns."""

    def parsed(column: Column | None, parse: Callable[..., np.ndarray], **options: Any) -> Any:
        return (
            None if column is None else column.parsed(functools.partial(parse, **options), faults)
        )

    labels, known = parsed(table.labels, parse_labels, task=reading.task), reading.categories or {}
    covariates = {
        column.name: (
            parsed(column, Column.numbers)
            if known.get(column.name, ()) is None
            else parsed(column, parse_covariate, categories=known.get(column.name))
        )
        for column in table.covariates
    }
    return {
        "labels": labels,
        "groups": parsed(table.groups, parse_groups),
        "response": None if table.labels is None else table.labels.name,
        "positive": None if labels is None else default_positive(labels),
        "covariates": covariates or None,
        "batch": parsed(table.batch, parse_groups),
    }


def _stated_spacing(table: Table, reading: Reading, faults: Faults) -> np.ndarray | None:
    if table.spacing is not None:
        return table.spacing.parsed(parse_spacing, faults)
    if not (reading.spacing and is_size(reading.spacing)):
        return None
    try:
        sizes = parse_spacing(Column("", "", [reading.spacing], [0], "," in reading.spacing))
    except ValueError:
        raise ValueError(f"--spacing {reading.spacing} is not a size such as 0.5um") from None
    return sizes.repeat(len(table.paths), axis=0)


def _from_set(path: Path, reading: Reading, faults: Faults) -> Study:
    stored = sets.read_set(path)
    subjects, count, *size = stored.images.shape
    names = stored.class_names
    if reading.labelled:
        if reading.axes or reading.variable:
            raise ValueError(
                f"--axes and --variable are for image files, and {path} is a set: its array "
                "'images' must be saved as (subjects, modalities, then the spatial axes)"
            )
        if stored.labels is None:
            raise NoLabels(f"{path} has no array called 'labels'")
        if names and not reading.task:
            reading = dataclasses.replace(reading, task="classification")
    table = Table(
        [f"{path.name}[{n}]" for n in range(subjects)],
        [],
        labels=stored.labels if reading.labelled else None,
        groups=stored.groups if reading.labelled or reading.per_group else None,
    )
    spacings = np.full((subjects, len(size)), np.nan)
    if (stated := _stated_spacing(table, reading, faults)) is not None:
        spacings = with_stated(spacings, stated, "--spacing")
    study = Study(
        stored.images,
        np.tile(size, (subjects, 1)),
        list(range(count)),
        np.ones((subjects, count), bool) if stored.observed is None else stored.observed,
        table.paths,
        stored.modalities,
        spacings,
        table,
        **_parse_cells(table, reading, faults),
    )
    if names and isinstance(study.positive, str):
        study = study._replace(
            positive=max(set(np.asarray(study.labels).tolist()), key=names.index)
        )
    if reading.modalities is not None:
        study = _with_modalities(study, reading.modalities, path, rename=True)
    return _as_expected(study, path, reading)


def _refuse_columns(path: Path, reading: Reading) -> None:
    if reading.covariates and not reading.labelled:
        raise ValueError(
            f"the model also takes {', '.join(map(repr, reading.covariates))}: in place of {path}, "
            "give a table with those columns and the paths"
        )
    for flag in ("label", "group", "spacing", "batch", "covariates"):
        value = getattr(reading, flag)
        if value and flag not in reading.remembered and not (flag == "spacing" and is_size(value)):
            raise ValueError(f"--{flag} names a table's column, and {path} is no table")


def _list_files(data: Sequence[Path], reading: Reading) -> Table:
    first = data[0]
    if not reading.labelled:
        unasked = reading.masks == "skip" and "masks" in reading.remembered  # So it is said.
        return folders.read_folders(data, None if unasked else reading.masks)
    if first.is_dir():
        return folders.read_class_folders(first, reading.masks)
    lacks = "has no array called 'images'" if first.suffix == ".npz" else "gives no labels"
    raise (NoLabels if is_image(first) else ValueError)(
        f"{first} {lacks if is_image(first) else 'is of an unknown kind'}: DATA is "
        "a table (.csv, .tsv, .xlsx), a folder of class folders, or a set (.npz, .h5, .zarr)"
    )


def _as_expected(study: Study, source: Path | str, reading: Reading) -> Study:
    expected = reading.expected_modalities
    return study if expected is None else _with_modalities(study, expected, source, rename=False)


def _with_modalities(
    study: Study, wanted: Sequence[str], source: Path | str, rename: bool
) -> Study:
    order = match_modalities(source, study.modalities, len(study.channels), wanted, rename=rename)
    return study._replace(channels=[study.channels[i] for i in order], modalities=tuple(wanted))
