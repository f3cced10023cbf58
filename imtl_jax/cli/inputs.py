"""From a command's flags to its images."""

import argparse
import contextlib
import dataclasses
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from imtl_jax.cli.preparation import Preparation, pack_mask
from imtl_jax.cli.runtime import show_progress
from imtl_jax.data.formats.stored import describe_shape
from imtl_jax.data.studies import masks
from imtl_jax.data.studies.checks import bags_of, check_covariates, copies_in
from imtl_jax.data.studies.dataset import Dataset, make_dataset, own_grids, whole_dataset
from imtl_jax.data.studies.faults import Faults
from imtl_jax.data.studies.files import DEFAULT_CACHE_BYTES
from imtl_jax.data.studies.own_grids import OwnGrids
from imtl_jax.data.studies.reading import Reading
from imtl_jax.data.studies.slides import at_spacing
from imtl_jax.data.studies.spacing import is_size
from imtl_jax.data.studies.study import Study, read_study
from imtl_jax.data.studies.tiles import along_each_axis
from imtl_jax.engine.grid import Grid, choose_grid, describe_spacing

_CACHE_SHARE = 4  # A quarter of --memory holds decoded files; the estimator gets the rest.
_log = logging.getLogger(__name__)


def read_training(arguments: argparse.Namespace) -> tuple[Dataset, Preparation]:
    """Says what was read, and then what is doubtful. Copies are already merged into the groups."""
    try:
        with held_warnings() as notes:
            dataset, preparation = _read_training(arguments)
            _log.info("%s", describe(dataset, preparation))
    finally:
        for note in notes:
            _log.warning("%s", note)
    return dataset._replace(notes=tuple(notes)), preparation


def _read_training(arguments: argparse.Namespace) -> tuple[Dataset, Preparation]:
    study = read_study([arguments.data], reading_from(arguments))
    positive = choose_positive(arguments.positive, study)
    bags = bags_of(study, arguments.tile is not None, Faults()) if arguments.per_group else None
    check_covariates(study, bags, Faults())
    mask = read_mask(arguments.mask, study, arguments.axes)
    dataset = cut(study, arguments.size, arguments.tile, mask)
    copies = copies_in(study)
    if warning := copies.warning(study.paths, study.labels):
        _log.warning("%s", warning)
    files = np.array(study.paths) if arguments.tile else None
    groups = copies.merge(files if study.groups is None else study.groups)
    dataset = dataset._replace(
        groups=None if groups is None else groups[dataset.sources],
        bags=None if bags is None else bags[dataset.sources],
    )
    preparation = Preparation(
        arguments.axes,
        arguments.variable,
        resized=arguments.size is not None,
        tiled=arguments.tile is not None,
        mask=None if mask is None or arguments.tile else pack_mask(mask),
        response=study.response or "label",
        positive=positive,
        size=list(dataset.images.shape[2:]) if arguments.size or arguments.tile else None,
        resize=arguments.resize,
        masks="use" if any(study.table.masks or ()) else arguments.masks,
        spacing=arguments.spacing,
        overruled=study.files is not None and any(each.spacing for each in study.files.subjects),
        grouped=study.table.grouped,
        group=arguments.group,
        per_group=arguments.per_group,
        batch=arguments.batch,
    )
    return dataset, preparation


def read_new(model: Any, arguments: argparse.Namespace, **changes: Any) -> tuple[Study, Dataset]:
    """The DATA of `predict` or `features`, prepared as the model's training images were."""
    preparation, reading = Preparation.of(model), reading_for(model, arguments)
    lazy = preparation.tiled and arguments.size is None and model._grid is not None
    study = read_study(arguments.data, dataclasses.replace(reading, lazy=lazy, **changes))
    check_modalities(study, model)
    _point_out_changes(study, preparation, arguments)
    mask = read_mask(arguments.mask, study, reading.axes)
    mask = preparation.recall_mask() if mask is None else mask
    size = tuple(preparation.size or model.image_shape_[1:])
    if arguments.size is not None:
        if along_each_axis(arguments.size, len(size), "--size") != size:
            raise ValueError(f"--size must be the model's, {describe_shape(size)}")
    elif preparation.tiled:
        return study, cut(study, None, size, mask, model._grid or Grid.of_shape(size))
    elif not preparation.resized and (study.shapes != size).any():
        return study, whole_dataset(study, mask)
    return study, cut(study, size if arguments.size or preparation.resized else None, None, mask)


def cut(
    study: Study, size: Any, tile: Any, mask: np.ndarray | None, grid: Grid | None = None
) -> Dataset:
    """Crops or tiles if asked to. A set stays one array, which is quicker to read in batches.

    Tiles are cut at the usual spacing of a model's `grid`, or else of the study.
    """
    if size is None and tile is None and study.files is not None:
        return whole_dataset(study, mask)
    if tile is not None and mask is None:
        usual, own = (grid or choose_grid(own_grids(study))).usual, study.shapes
        study = at_spacing(study, usual)
        if resampled := (study.shapes != own).any(axis=1).sum():
            _log.info(
                "%d image(s) are brought to %s for tiling", resampled, describe_spacing(usual)
            )
    return make_dataset(study, size=size, tile=tile, mask=mask)


def reading_from(arguments: argparse.Namespace) -> Reading:
    """Whichever of its flags a command has."""
    fields = (field.name for field in dataclasses.fields(Reading))
    flags = {name: value for name in fields if (value := getattr(arguments, name, None))}
    lazy = getattr(arguments, "tile", None) is not None
    return Reading(**flags, lazy=lazy, cache_bytes=cache_bytes(arguments), progress=show_progress())


def reading_for(model: Any, arguments: argparse.Namespace) -> Reading:
    """How to read new images: as in training, unless a flag says otherwise."""
    preparation, stated = Preparation.of(model), reading_from(arguments)
    names = ("axes", "variable", "masks", "spacing", "group")
    remembered = {n: getattr(preparation, n) for n in names if getattr(stated, n) is None}
    if "masks" in remembered:
        remembered["masks"] = preparation.masks or "skip"
    return dataclasses.replace(
        stated,
        **remembered,
        remembered=tuple(remembered),
        labelled=False,
        expected_modalities=model.modalities_,
        expected_count=model.image_shape_[0],
        spaced=model.spacing_ is not None,
        overrule=preparation.overruled or not is_size(remembered.get("spacing") or ""),
        align=model._grid is not None,
    )


def check_modalities(study: Study, model: Any) -> None:
    count, *size = model.image_shape_
    if (len(study.channels), study.shapes.shape[1]) != (count, len(size)):
        raise ValueError(
            f"{study.paths[0]} has {len(study.channels)} channel(s) of "
            f"{describe_shape(study.shapes[0])}, but the model takes {count} of "
            f"{describe_shape(size)}"
        )


def read_mask(path: Path | None, study: Study, axes: str | None) -> np.ndarray | None:
    """(1 or M, p_1, ..., p_D). `axes` are those stated for the images."""
    if path is None:
        return None
    return masks.read_mask(path, study.paths[0], study.shapes.shape[1], axes).pixels


def choose_positive(stated: str | None, study: Study) -> str | int | None:
    if stated is None:
        return study.positive
    if study.positive is None:
        raise ValueError("--positive needs exactly two classes")
    classes = {str(name): name for name in np.unique(np.asarray(study.labels)).tolist()}
    if stated not in classes:
        raise ValueError(f"--positive must be {' or '.join(classes)}, not {stated}")
    return classes[stated]


def cache_bytes(arguments: argparse.Namespace) -> int:
    if getattr(arguments, "coordinator", None):
        return 0  # Most of the files are other processes' subjects.
    memory = getattr(arguments, "memory", None)
    return memory // _CACHE_SHARE if memory else DEFAULT_CACHE_BYTES


def estimator_bytes(arguments: argparse.Namespace) -> int | None:
    return arguments.memory and arguments.memory - cache_bytes(arguments)


def describe(dataset: Dataset, preparation: Preparation) -> str:
    """One sentence on the data, in which a misread shows at a glance."""
    own = dataset.own_grids()
    what = f"{len(own):,} images"
    if preparation.tiled:
        what = f"{len(own):,} tiles from {len(np.unique(dataset.sources)):,} images"
    if dataset.bags is not None:
        what += f" in {len(np.unique(dataset.bags)):,} groups, with one answer each"
    elif dataset.groups is not None and dataset.groups.dtype.kind == "U":  # Not just of copies.
        what += f" in {len(np.unique(dataset.groups)):,} groups"
    count = own.present.shape[1]
    names = f" ({', '.join(dataset.modalities)})" if dataset.modalities else ""
    ends = dict.fromkeys(
        describe_shape(end(own.shapes, axis=0).tolist()) for end in (np.min, np.max)
    )
    parts = [what, f"{count} modalit{'y' if count == 1 else 'ies'}{names} of {' to '.join(ends)}"]
    parts += filter(None, [describe_grid(own, preparation.resize)])
    if not own.present.all():
        parts.append(f"{np.sum(~own.present.all(axis=1)):,} with a modality missing")
    if own.masks is not None:
        parts.append("masked")
    if dataset.covariates:
        parts.append(f"covariates {', '.join(dataset.covariates)}")
    if dataset.labels is not None:
        once = np.unique(dataset.bags, return_index=True)[1] if dataset.bags is not None else ...
        parts.append(describe_labels(dataset.labels[once], preparation.response))
    return "; ".join(parts)


def describe_grid(own: OwnGrids, resize: str | None) -> str:
    grid = choose_grid(own, resize or "auto")
    return grid.describe(own) or (
        f"{describe_spacing(grid.spacing)} a pixel" if grid.spacing else ""
    )


def describe_labels(labels: np.ndarray, response: str) -> str:
    if labels.dtype.kind == "f":
        return f"regression on {response}, {labels.min():g} to {labels.max():g}"
    classes = zip(*np.unique(labels, return_counts=True), strict=True)
    return "classes " + ", ".join(f"{name} ({n:,})" for name, n in classes)


@contextlib.contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Lists the package's warnings in place of showing them."""
    texts: list[str] = []
    package = logging.getLogger("imtl_jax")
    usual = package.handlers

    class Holder(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.levelno < logging.WARNING:
                for handler in usual:
                    handler.handle(record)
            elif record.getMessage() not in texts:
                texts.append(record.getMessage())

    package.handlers = [Holder()]
    try:
        yield texts
    finally:
        package.handlers = usual


def _point_out_changes(
    study: Study, preparation: Preparation, arguments: argparse.Namespace
) -> None:
    """A cell left empty by mistake, say, would otherwise change a prediction without a word."""
    if preparation.masks == "use" and not (any(study.table.masks or ()) or arguments.masks):
        _log.warning("the training images each had a mask, but these have none")
    if preparation.overruled and not arguments.spacing and is_size(preparation.spacing or ""):
        _log.info("as in training, the spacing is %s, whatever files state", preparation.spacing)
    missing = ~study.present()
    for m in np.flatnonzero(missing.any(axis=0)):
        _log.warning(
            "%s is missing for %d subject(s), such as %s; they are predicted without it",
            study.modalities[m] if study.modalities else f"modality {m + 1}",
            missing[:, m].sum(),
            study.paths[missing[:, m].argmax()],
        )
