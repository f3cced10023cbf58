"""DATA as the user gave it, whichever its kind, before its images are brought to one size."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from imtl_jax.data.formats.images import is_image_name
from imtl_jax.data.studies import folders, sets
from imtl_jax.data.studies.files import DEFAULT_CACHE_BYTES, StudyFiles, match_modalities
from imtl_jax.data.studies.labels import Task, default_positive, parse_groups, parse_labels
from imtl_jax.data.studies.table import Table, read_table

_TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".xlsx", ".xlsm", ".xls", ".ods")


@dataclasses.dataclass(frozen=True)
class Reading:
    """How to read DATA. The first six fields are the commands' flags of the same names."""

    axes: str | None = None
    variable: str | None = None
    modalities: Sequence[str] | None = None
    label: str | None = None
    group: str | None = None
    task: Task | None = None
    labelled: bool = True
    expected_modalities: Sequence[str] | None = None  # A model's, to match by name.
    cache_bytes: int = DEFAULT_CACHE_BYTES
    progress: bool = False


class Study(NamedTuple):
    images: Any  # Gives (channels, p_1, ..., p_D) for an integer. Sizes may differ.
    shapes: np.ndarray  # (N, D)
    channels: list[int]  # (M,) which of the images' channels are the modalities
    observed: Any  # (N, channels), or the images' shape
    paths: list[str]  # (N,)
    modalities: tuple[str, ...] | None
    labels: np.ndarray | None = None  # (N,); floats are a response, anything else classes
    groups: np.ndarray | None = None  # (N,)
    response: str | None = None  # What the labels are called.
    positive: str | int | None = None  # The class of interest, where there are two.


def read_study(data: Sequence[Path], reading: Reading) -> Study:
    """Reads a set, a table or class folders; or, without labels, any files and folders."""
    for path in data:
        if not path.exists():
            raise FileNotFoundError(f"there is no file or folder {path}")
    if len(data) == 1 and sets.is_set(data[0]):
        return _as_expected(_from_set(data[0], reading), data[0], reading)
    return _as_expected(_from_files(_list_files(data, reading), reading), data[0], reading)


def read_subject(files: Sequence[Path], reading: Reading) -> Study:
    """A study of one subject, from one file or from one file a modality."""
    table = Table([str(files[0])], [files if files[1:] else files[0]], None, None, None)
    return _as_expected(_from_files(table, reading), files[0], reading)


def _from_set(path: Path, reading: Reading) -> Study:
    stored = sets.read_set(path)
    subjects, count, *size = stored.images.shape
    study = Study(
        stored.images,
        np.tile(size, (subjects, 1)),
        list(range(count)),
        np.ones((subjects, count), bool) if stored.observed is None else stored.observed,
        [f"{path.name}[{n}]" for n in range(subjects)],
        stored.modalities,
    )
    if reading.modalities is not None:
        study = _with_modalities(study, reading.modalities, path, rename=True)
    if not reading.labelled:
        return study
    if reading.label or reading.group:
        raise ValueError(f"--label and --group name a table's columns, and {path} is no table")
    if reading.axes or reading.variable:
        raise ValueError(
            f"--axes and --variable are for image files, and {path} is a set: its array 'images' "
            "must be saved as (subjects, modalities, then the spatial axes)"
        )
    if stored.labels is None:
        raise ValueError(f"{path} has no array called 'labels'")
    names = stored.class_names
    labels = parse_labels(stored.labels, reading.task or ("classification" if names else None))
    positive = default_positive(labels)
    if names and positive is not None and labels.dtype.kind == "U":
        positive = max(np.unique(labels).tolist(), key=names.index)
    groups = None if stored.groups is None else parse_groups(stored.groups)
    return study._replace(labels=labels, groups=groups, response="label", positive=positive)


def _from_files(table: Table, reading: Reading) -> Study:
    labels = None if table.labels is None else parse_labels(table.labels, reading.task)
    groups = None if table.groups is None else parse_groups(table.groups)
    subjects = StudyFiles(
        table.files,
        axes=reading.axes,
        variable=reading.variable,
        modalities=table.modalities or reading.modalities,
        cache_bytes=reading.cache_bytes,
        progress=reading.progress,
    )
    count = subjects.present.shape[1]
    headed = (table.heading,) if table.heading and count == 1 else None
    return Study(
        subjects,
        subjects.shapes,
        list(range(count)),
        subjects.present,
        table.paths,
        subjects.modalities or headed,
        labels,
        groups,
        None if table.labels is None else table.labels.name,
        None if labels is None else default_positive(labels),
    )


def _list_files(data: Sequence[Path], reading: Reading) -> Table:
    first = data[0]
    if len(data) == 1 and first.is_file() and first.suffix.lower() in _TABLE_SUFFIXES:
        return read_table(
            first,
            label=reading.label,
            group=reading.group,
            modalities=reading.modalities,
            expected=reading.expected_modalities or (),
            labelled=reading.labelled,
        )
    if not reading.labelled:
        files = [f for p in data for f in (folders.list_images(p) if p.is_dir() else [p])]
        return Table(list(map(str, files)), list(files), None, None, None)
    if not first.is_dir():
        lacks = "has no array called 'images'" if first.suffix == ".npz" else "gives no labels"
        raise ValueError(
            f"{first} {lacks if is_image_name(first.name) else 'is of an unknown kind'}: DATA is "
            "a table (.csv, .tsv, .xlsx), a folder of class folders, or a set (.npz, .h5, .zarr)"
        )
    if reading.label or reading.group:
        raise ValueError(f"--label and --group name a table's columns, and {first} is no table")
    return folders.read_class_folders(first)


def _as_expected(study: Study, source: Path, reading: Reading) -> Study:
    expected = reading.expected_modalities
    return study if expected is None else _with_modalities(study, expected, source, rename=False)


def _with_modalities(study: Study, wanted: Sequence[str], source: Path, rename: bool) -> Study:
    order = match_modalities(source, study.modalities, len(study.channels), wanted, rename=rename)
    return study._replace(channels=[study.channels[i] for i in order], modalities=tuple(wanted))
