"""`imtl scan`: a map of a model's predictions over a large image."""

import argparse
import dataclasses
import logging
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import tifffile
from tqdm import tqdm

from imtl_jax import plots
from imtl_jax.cli import inputs, runtime
from imtl_jax.cli.models import load_model, outputs
from imtl_jax.data.atomic import atomic_write
from imtl_jax.data.studies.dataset import cut_windows, seen_subjects
from imtl_jax.data.studies.study import Study, read_subject
from imtl_jax.data.studies.tiles import along_each_axis, grid, scan_starts

_BATCH_VALUES = 2**23
_log = logging.getLogger(__name__)


def run(arguments: argparse.Namespace) -> None:
    picture = arguments.picture or arguments.output.parent / f"{arguments.output.stem}.png"
    runtime.check_outputs(
        [arguments.output, picture], [*arguments.image, arguments.model, arguments.mask]
    )
    runtime.start(arguments)
    model = load_model(arguments).set_params(verbose=False)
    reading = dataclasses.replace(inputs.reading_for(model, arguments), cache_bytes=sys.maxsize)
    study = read_subject(arguments.image, reading)
    inputs.check_modalities(study, model)
    shape, size = study.shapes[0].tolist(), model.image_shape_[1:]
    stride = along_each_axis(
        arguments.stride or [(s + 1) // 2 for s in size], len(size), "--stride"
    )
    mask = inputs.read_mask(arguments.mask, study, reading.axes)
    if mask is None and inputs.Preparation.of(model).mask is not None:
        _log.warning("the model was trained under a mask, but no --mask was given for this image")
    corners = grid(scan_starts(study.paths[0], shape, size, stride))
    corners, values = _predict_windows(model, study, corners, mask)

    names, values = _choose_outputs(model, values)
    maps = _average(values, corners, size, shape)
    if mask is not None:
        maps[:, ~mask.any(axis=0)] = np.nan
    with atomic_write(arguments.output) as file:
        _write_tiff(file, maps, names)
    limits = (0.0, 1.0) if hasattr(model, "classes_") else None
    figure = plots.heatmap(study.images[0][study.channels], maps, names, limits=limits)
    with atomic_write(picture) as file:
        figure.savefig(file, format="png", dpi=150)
    _log.info("wrote %s and %s", arguments.output, picture)
    for name, column in zip(names, values.T, strict=True):
        print(
            f"{name}: score {column.mean():.4g}, the mean of {len(column):,} window(s) "
            f"(lowest {column.min():.4g}, highest {column.max():.4g})"
        )


def _predict_windows(
    model: Any, study: Study, corners: np.ndarray, mask: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The corners (n, D) of the windows with an observed pixel, and their outputs (n, K)."""
    sources = np.zeros(len(corners), int)
    windows = cut_windows(study, sources, corners, model.image_shape_[1:], mask)
    seen = np.flatnonzero(seen_subjects(windows))
    if not len(seen):
        raise ValueError("no window holds an observed pixel; lower --stride")
    step = max(1, _BATCH_VALUES // int(np.prod(model.image_shape_)))
    starts = tqdm(
        range(0, len(seen), step), "scanning", disable=not runtime.show_progress(), leave=False
    )
    values = [outputs(model, windows.subset(seen[start : start + step])) for start in starts]
    return corners[seen], np.concatenate(values)


def _choose_outputs(model: Any, values: np.ndarray) -> tuple[list[str], np.ndarray]:
    preparation = inputs.Preparation.of(model)
    if not hasattr(model, "classes_"):
        return [f"predicted {preparation.response}"], values
    classes = model.classes_.tolist()
    chosen = classes if preparation.positive is None else [preparation.positive]
    return [f"probability of {c}" for c in chosen], values[:, [classes.index(c) for c in chosen]]


def _average(
    values: np.ndarray, corners: np.ndarray, size: Sequence[int], shape: Sequence[int]
) -> np.ndarray:  # (K, p_1, ..., p_D)
    """Gives each pixel the mean of the windows that cover it, and NaN where none does."""
    maps, cover = np.zeros((values.shape[1], *shape), np.float32), np.zeros(shape, np.float32)
    for value, corner in zip(values.astype(np.float32), corners, strict=True):
        box = tuple(map(slice, corner, corner + size))
        maps[:, *box] += value.reshape(-1, *[1] * len(shape))
        cover[box] += 1
    with np.errstate(invalid="ignore"):
        maps /= cover
    return maps


def _write_tiff(file: Any, maps: np.ndarray, names: list[str]) -> None:
    """In ImageJ's layout, so that Fiji opens the classes as named channels."""
    planes = np.moveaxis(maps, 0, -3)
    labels = names * int(np.prod(planes.shape[:-3]))
    metadata = {"axes": "TZCYX"[-planes.ndim :], "Labels": labels}
    tifffile.imwrite(file, planes, imagej=True, metadata=metadata)
