"""`imtl scan`: a map of a model's predictions over a large image."""

import argparse
import dataclasses
import logging
import math
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from imtl_jax import plots
from imtl_jax.cli import inputs, runtime
from imtl_jax.cli.models import load_model, outputs
from imtl_jax.data.atomic import atomic_write
from imtl_jax.data.formats import heat_maps
from imtl_jax.data.formats.images import Image, split_series
from imtl_jax.data.formats.regions import Regions
from imtl_jax.data.formats.stored import MAX_IMAGE_BYTES, describe_shape
from imtl_jax.data.studies.dataset import Dataset, seen_subjects
from imtl_jax.data.studies.study import Study, read_subject
from imtl_jax.data.studies.tiles import along_each_axis, grid, scan_starts
from imtl_jax.engine.grid import GridWarning, describe_spacing

_BATCH_VALUES = 2**23
_LARGE_SIDE = 2048  # A slide beyond it gets a pyramid. Its picture is shrunk to it.
_log = logging.getLogger(__name__)


class _Scan(NamedTuple):
    """An image and its mask, both at the model's spacing."""

    image: Regions
    mask: Regions | None  # Where it was resampled, the share of each pixel that counts.
    zeroed: bool  # Whether the image was set to zero under the mask before it was resampled.


def run(arguments: argparse.Namespace) -> None:
    picture = arguments.picture or arguments.output.parent / f"{arguments.output.stem}.png"
    files = [split_series(path)[0] for path in arguments.image]
    runtime.check_outputs([arguments.output, picture], [*files, arguments.model, arguments.mask])
    runtime.start(arguments)
    model = load_model(arguments)
    model.verbose = False
    reading = dataclasses.replace(
        inputs.reading_for(model, arguments), cache_bytes=sys.maxsize, lazy=True
    )
    study = read_subject(arguments.image, reading)
    inputs.check_modalities(study, model)
    size = model.image_shape_[1:]
    stride = along_each_axis(
        arguments.stride or [(s + 1) // 2 for s in size], len(size), "--stride"
    )
    mask = inputs.read_mask(arguments.mask, study, reading.axes)
    if mask is None and inputs.Preparation.of(model).mask is not None:
        _log.warning("the model was trained under a mask, but no --mask was given for this image")
    scan = _at_spacing(model, study, mask)
    corners = grid(scan_starts(study.paths[0], scan.image.size, size, stride))
    corners = _worth_predicting(scan, corners, size)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore", GridWarning)  # Windows are cut to fit.
        names, values = _choose_outputs(model, _predict(model, scan, corners))
    for message in {each.category: each.message for each in caught}.values():  # Not for each batch.
        _log.warning("%s", message)

    counted = None if mask is None else mask.max(axis=0)
    heat = heat_maps.HeatMap(values, corners, size, scan.image.size, scan.image.own_size, counted)
    _write(arguments.output, heat, names, study, scan.image.lazy)
    overview = scan.image.resized(heat.size).overview(_LARGE_SIDE)
    limits = (0.0, 1.0) if hasattr(model, "classes_") else None
    figure = plots.heatmap(overview, heat.resized(overview.shape[1:]), names, limits=limits)
    with atomic_write(picture) as file:
        figure.savefig(file, format="png", dpi=150)
    _log.info("wrote %s and %s", arguments.output, picture)
    for name, column in zip(names, values.T, strict=True):
        print(
            f"{name}: score {column.mean():.4g}, the mean of {len(column):,} window(s) "
            f"(lowest {column.min():.4g}, highest {column.max():.4g})"
        )


def _at_spacing(model: Any, study: Study, mask: np.ndarray | None) -> _Scan:
    name, pixels, own = study.paths[0], study.images[0], study.spacings[0]
    image = pixels if isinstance(pixels, Regions) else Regions.of(Image(pixels, None), name)
    if model.spacing_ is not None and np.isnan(own).all():
        own = model._grid.usual
        usual = describe_spacing(own)
        _log.warning("%s states no spacing, and is taken to have the usual %s", name, usual)
    image = image.take(study.channels).at(model.spacing_, own)
    resampled = image.size != image.own_size
    if resampled:
        _log.info(
            "%s is brought from %s to the model's %s",
            *(name, describe_spacing(own), describe_spacing(model.spacing_)),
        )
    if mask is None:
        return _Scan(image, None, False)
    if mask.shape[1:] != image.own_size or len(mask) not in (1, len(image)):
        raise ValueError(
            f"the mask has {len(mask)} channel(s) of {describe_shape(mask.shape[1:])}, "
            f"but {name} has {len(image)} of {describe_shape(image.own_size)}"
        )
    if zeroed := resampled and not image.lazy:  # What lies under the mask must not seep out.
        hidden = np.where(mask, image.resized(image.own_size)[:], 0)
        image = Regions.of(Image(hidden, None), name).resized(image.size)
    return _Scan(image, Regions.of(Image(mask, None), name).resized(image.size), zeroed)


def _worth_predicting(scan: _Scan, corners: np.ndarray, size: Sequence[int]) -> np.ndarray:
    """The corners (n, D) of windows that hold tissue and an observed pixel, neighbours together."""
    if (glass := scan.image.is_glass(corners, size)).any():
        _log.info("skipped %s of %s windows as blank glass", f"{glass.sum():,}", f"{len(glass):,}")
    corners = corners[~glass]
    corners = corners[np.lexsort((corners // _LARGE_SIDE).T[::-1])]
    if scan.mask is not None:
        corners = corners[[(_window(scan.mask, corner, size) >= 0.5).any() for corner in corners]]
    if not len(corners):
        raise ValueError("no window holds an observed pixel; lower --stride")
    return corners


def _window(image: Regions, corner: np.ndarray, size: Sequence[int]) -> np.ndarray:
    return image[:, *map(slice, corner, corner + size)]


def _predict(model: Any, scan: _Scan, corners: np.ndarray) -> np.ndarray:  # (n, K)
    size, values = model.image_shape_[1:], []
    step = max(1, _BATCH_VALUES // math.prod(model.image_shape_))
    quiet = not runtime.show_progress()
    for start in tqdm(range(0, len(corners), step), "scanning", disable=quiet, leave=False):
        batch, observed = corners[start : start + step], None
        images = np.stack([_window(scan.image, corner, size) for corner in batch])
        if scan.mask is not None:
            share = np.stack([_window(scan.mask, corner, size) for corner in batch])
            observed = np.broadcast_to(share >= 0.5, images.shape)
            images = images / np.maximum(share, 0.5) if scan.zeroed else images
        paths, sources = np.full(len(batch), scan.image.name), np.zeros(len(batch), int)
        spacing = None if model.spacing_ is None else np.tile(model.spacing_, (len(batch), 1))
        windows = Dataset(images, observed, None, None, paths, sources, model.modalities_, spacing)
        seen_subjects(windows)  # Names a NaN or an infinity.
        values.append(outputs(model, windows))
    return np.concatenate(values)


def _choose_outputs(model: Any, values: np.ndarray) -> tuple[list[str], np.ndarray]:
    preparation = inputs.Preparation.of(model)
    if not hasattr(model, "classes_"):
        return [f"predicted {preparation.response}"], values
    classes = model.classes_.tolist()
    chosen = classes if preparation.positive is None else [preparation.positive]
    return [f"probability of {c}" for c in chosen], values[:, [classes.index(c) for c in chosen]]


def _write(path: Path, heat: heat_maps.HeatMap, names: list[str], study: Study, lazy: bool) -> None:
    name, spacing = path.name.lower(), study.spacings[0].tolist()
    huge = 4 * len(names) * math.prod(heat.size) > MAX_IMAGE_BYTES
    with atomic_write(path) as file:
        if name.endswith((".nii", ".nii.gz")) and len(heat.size) <= 3 and not huge:
            affine = None if study.files is None else study.files.subjects[0].affine
            heat_maps.write_nifti(file, heat, affine, compressed=name.endswith(".gz"))
        elif huge or (lazy and max(heat.size) > _LARGE_SIDE) or ".ome.tif" in name:
            heat_maps.write_pyramid(file, heat, names, spacing)
        else:
            heat_maps.write_imagej(file, heat, names, spacing)
