"""`read_study`: a table, folders or a set, as a `Study` of whole images."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from imtl_jax.formats.image import File, is_image, split_series
from imtl_jax.images.arrays import from_arrays
from imtl_jax.images.cache import Cache
from imtl_jax.images.files import open_files
from imtl_jax.images.images import Images
from imtl_jax.images.masks import with_masks
from imtl_jax.notes import Faults, NoLabels, gathered, option, tell, warn
from imtl_jax.study.assembling import assembled, parse_cells
from imtl_jax.study.record import Study
from imtl_jax.tables import folders, sets
from imtl_jax.tables.columns import read_bytes
from imtl_jax.tables.labels import TaskName
from imtl_jax.tables.modalities import match_modalities
from imtl_jax.tables.reading import Reading
from imtl_jax.tables.scenes import with_scenes
from imtl_jax.tables.spacing import is_size, parse_size, parse_spacing, with_stated
from imtl_jax.tables.table import Table, read_table

_TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".xlsx", ".xlsm", ".xls", ".ods")


def read_study(
    data: File | Sequence[File],
    *,
    label: str | Literal[False] | None = None,
    group: str | None = None,
    per_group: bool = False,
    covariates: str | Sequence[str] = (),
    batch: str | None = None,
    task: TaskName | None = None,
    positive: str | int | None = None,
    axes: str | None = None,
    variable: str | None = None,
    modalities: str | Sequence[str] | None = None,
    mask: File | None = None,
    masks: Literal["use", "skip", "images"] | None = None,
    spacing: str | float | Sequence[float] | None = None,
    size: int | Sequence[int] | None = None,
    tile: int | Sequence[int] | None = None,
    memory: float | None = None,
) -> Study:
    """Reads a study as the commands do. The keywords are their flags.

    A model that is fitted on it remembers how it was read and cut, and treats new studies alike.

    Args:
        data: A table, a folder of class folders or a set; without labels, any files and folders.
        label: The table's column to predict. By default "label", if there is one; False for none.
        group: Its column of patients, wells or slides. By default "group", if there is one.
        per_group: Whether a group, or else a tiled image, gets one answer from all its parts. For
            new images it is what `imtl predict` takes a stated group to mean.
        covariates: Columns to predict from as well.
        batch: The column of sites, scanners or plates, which `evaluate` checks.
        task: "classification" or "regression". By default text, two values, or up to ten whole
            numbers are classes.
        positive: Of two classes, the one to detect.
        axes: As for `read_image`.
        variable: As for `read_image`.
        modalities: Picks channels or path columns by name, or else names the channels in order.
        mask: One image for all subjects, which is zero where pixels are to be ignored.
        masks: What to do with each subject's own mask: "use" it, "skip" it, or read it among the
            "images". By default a table's column is used, and files beside the images are skipped.
        spacing: The column of pixel sizes, or one size for all, such as "0.5um" or (3, 1, 1) in mm.
        size: Crops or pads each image about its centre, to one length or one for each axis.
        tile: Cuts each image into tiles, of one length or one for each axis.
        memory: Bytes, of which half may keep decoded files. By default 512 MiB do.
    """
    for name, value, allowed in (
        ("task", task, TaskName),
        ("masks", masks, Literal["use", "skip", "images"]),
    ):
        if value not in (None, *(choices := allowed.__args__)):  # type: ignore[attr-defined]
            raise ValueError(f"{name} must be one of {choices}, not {value!r}")
    if size is not None and tile is not None:
        raise ValueError("give size or tile, not both")
    if not isinstance(spacing, str | None):
        spacing = "x".join(
            np.format_float_positional(x, trim="-") for x in np.array(spacing, float).flat
        )
    columns = label or None, group, task, None if positive is None else str(positive)
    reading = Reading(
        axes, variable, _names(modalities) or None, *columns, masks, mask, spacing
    )._replace(
        covariates=_names(covariates),
        batch=batch,
        per_group=per_group,
        size=_lengths("size", size),
        tile=_lengths("tile", tile),
        memory=memory,
        lazy=tile is not None,
    )
    paths = [Path(each) for each in ([data] if isinstance(data, str | os.PathLike) else data)]
    if label is not False and len(paths) == 1:
        try:
            with gathered(hold=True) as notes:
                study = read(paths, reading)
        except NoLabels:
            pass
        else:
            tell(notes)
            return study
    return read(paths, reading._replace(labelled=False, lazy=True))  # In case it is to be tiled.


def _names(names: str | Sequence[str] | None) -> tuple[str, ...]:
    listed = names.split(",") if isinstance(names, str) else () if names is None else names
    return tuple(str(name).strip() for name in listed)


def _lengths(name: str, value: int | Sequence[int] | None) -> tuple[int, ...] | None:
    lengths = np.ravel(1 if value is None else value)
    if lengths.dtype.kind not in "iu" or lengths.min() < 1:
        raise ValueError(
            f"{name} must be a whole number from 1 up, or one for each axis: {value!r}"
        )
    return None if value is None else tuple(lengths.tolist())


def read(
    data: Sequence[Path], reading: Reading, faults: Faults | None = None, cache: Cache | None = None
) -> Study:
    """With tolerant `faults`, the entries of the subjects in `faults.rows` mean nothing."""
    faults, first = faults or Faults(), data[0] if data else Path()
    for path in data if reading.content is None else ():
        if not split_series(path)[0].exists():
            raise FileNotFoundError(f"there is no file or folder {path}")
    with gathered() as notes:
        if len(data) == 1 and not first.is_dir() and first.suffix.lower() in _TABLE_SUFFIXES:
            reading = reading._replace(content=reading.content or read_bytes(first))
            table = with_scenes(read_table(first, reading, faults), faults)
            study = study_of(table, reading, first, faults, cache)
        else:
            _refuse_columns(first, reading)
            if len(data) == 1 and sets.is_set(first):
                study = _from_set(first, reading, faults)
            else:
                table = with_scenes(_list_files(data, reading), faults)
                study = study_of(table, reading, first, faults, cache)
    return study.replace(notes=tuple(notes), origin=(data, reading))


def study_of(
    table: Table,
    reading: Reading,
    source: File,
    faults: Faults | None = None,
    cache: Cache | None = None,
) -> Study:
    """Parses the cells, which is quick, and then reads the files. Messages call it `source`."""
    faults = faults or Faults()
    cells, stated = parse_cells(table, reading, faults), _stated_spacing(table, reading, faults)
    images = open_files(table, reading, (cache or Cache()).within(reading.memory), faults)
    assert images.headers is not None
    states_spacing = np.array([bool(header.spacing) for header in images.headers])
    if stated is not None:
        stated[states_spacing & (not reading.overrule)] = np.nan
    if moved := images.names[[bool(header.mappings) for header in images.headers]].tolist():
        warn(
            f"the files of {len(moved)} subject(s) were resampled by their affines to the grid of "
            f"the first, such as {moved[0]}; they are not registered"
        )
    images = with_masks(images, table.masks, reading.axes, faults)
    images = _as_stated(images, stated, reading, source if table.modalities else table.paths[0])
    study = assembled(images, table, cells, reading, faults)
    return study.replace(recipe=study.recipe._replace(overruled=bool(states_spacing.any())))


def _from_set(path: Path, reading: Reading, faults: Faults) -> Study:
    table, array, observed, names = sets.read_set(path)
    if reading.labelled:
        if any(getattr(reading, x) and x not in reading.remembered for x in ("axes", "variable")):
            raise ValueError(
                f"{option('axes')} and {option('variable')} are for image files, and {path} is a "
                "set: its array 'images' must be saved as (subjects, modalities, then the spatial "
                "axes)"
            )
        if table.labels is None:
            raise NoLabels(f"{path} has no array called 'labels'")
        reading = reading._replace(task=reading.task or ("classification" if names else None))
    table = table._replace(
        labels=table.labels if reading.labelled else None,
        groups=table.groups if reading.grouped else None,
    )
    images = dataclasses.replace(
        from_arrays(array, observed),
        names=np.array(table.paths),
        modalities=table.modalities,
        from_files=True,
    )
    if reading.modalities is not None:
        images = in_order(images, reading.modalities, path, rename=True)
    images = _as_stated(images, _stated_spacing(table, reading, faults), reading, path)
    study = assembled(images, table, parse_cells(table, reading, faults), reading, faults)
    if names and reading.positive is None and isinstance(study.recipe.positive, str):
        last = max(set(np.asarray(study.labels).tolist()), key=names.index)
        study = study.replace(recipe=study.recipe._replace(positive=last))
    return study


def in_order(images: Images, wanted: Sequence[str], source: File, rename: bool = False) -> Images:
    """The modalities that are wanted, as `match_modalities` finds them."""
    count = images.present.shape[1]
    order = match_modalities(source, images.modalities, count, wanted, rename=rename)
    return images.channels(order, wanted)


def _as_stated(
    images: Images, spacings: np.ndarray | None, reading: Reading, source: File
) -> Images:
    if spacings is not None:
        images = dataclasses.replace(images, spacings=with_stated(images.spacings, spacings))
    expected = reading.expected_modalities
    return images if expected is None else in_order(images, expected, source)


def _stated_spacing(table: Table, reading: Reading, faults: Faults) -> np.ndarray | None:
    if table.spacing is not None:
        return table.spacing.parsed(parse_spacing, faults)
    if reading.spacing and is_size(reading.spacing):
        return parse_size(reading.spacing).repeat(len(table.paths), axis=0)
    return None


def _refuse_columns(path: Path, reading: Reading) -> None:
    if reading.categories:
        raise ValueError(
            f"the model also takes {', '.join(map(repr, reading.covariates))}: in place of {path}, "
            "give a table with those columns and the paths"
        )
    for name in ("label", "group", "spacing", "batch", "covariates"):
        value = getattr(reading, name)
        if value and name not in reading.remembered and not (name == "spacing" and is_size(value)):
            raise ValueError(f"{option(name)} names a table's column, and {path} is no table")


def _list_files(data: Sequence[Path], reading: Reading) -> Table:
    # Masks that are skipped only because the training images had none are still pointed out.
    masks = None if reading.masks == "skip" and "masks" in reading.remembered else reading.masks
    if not reading.labelled:
        return folders.read_folders(data, masks)
    if (first := data[0]).is_dir():
        return folders.read_class_folders(first, masks)
    lacks = "has no array called 'images'" if first.suffix == ".npz" else "gives no labels"
    raise (NoLabels if is_image(first) else ValueError)(
        f"{first} {lacks if is_image(first) else 'is of an unknown kind'}: a study is "
        "a table (.csv, .tsv, .xlsx), a folder of class folders, or a set (.npz, .h5, .zarr)"
    )
