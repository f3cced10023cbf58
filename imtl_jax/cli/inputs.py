"""From a command's flags to its images, and what a model remembers of how they were prepared."""

import argparse
import base64
import contextlib
import logging
import math
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from imtl_jax.cli.runtime import show_progress
from imtl_jax.data.formats.images import read_image
from imtl_jax.data.formats.stored import MAX_IMAGE_BYTES, describe_shape
from imtl_jax.data.studies.dataset import Dataset, make_dataset
from imtl_jax.data.studies.files import DEFAULT_CACHE_BYTES
from imtl_jax.data.studies.labels import default_positive
from imtl_jax.data.studies.study import Reading, Study, read_study

_CACHE_SHARE = 4  # A quarter of --memory holds decoded files; the estimator gets the rest.
_UNLABELLED = (".mat", ".npy", ".npz")  # Formats that do not say which axis is which.
_log = logging.getLogger(__name__)


class Preparation(NamedTuple):
    """What `predict` and `scan` must repeat. It is kept in the model's `metadata_`."""

    axes: str | None = None
    variable: str | None = None
    resized: bool = False
    tiled: bool = False
    mask: dict[str, Any] | None = None  # Its shape, and its bits deflated in base 64.
    response: str = "label"
    positive: str | int | None = None

    @classmethod
    def of(cls, model: Any) -> "Preparation":
        """The defaults stand in for a model that was fitted in Python."""
        kept = {key: value for key, value in model.metadata_.items() if key in cls._fields}
        if hasattr(model, "classes_") and kept.get("positive") not in model.classes_.tolist():
            kept["positive"] = default_positive(model.classes_)
        return cls(**kept)


def read_training(arguments: argparse.Namespace) -> tuple[Dataset, Preparation]:
    reading = Reading(
        arguments.axes,
        arguments.variable,
        arguments.modalities,
        arguments.label,
        arguments.group,
        arguments.task,
        cache_bytes=cache_bytes(arguments),
        progress=show_progress(),
    )
    study = read_study([arguments.data], reading)
    mask = read_mask(arguments.mask, study, reading.axes)
    dataset = make_dataset(study, size=arguments.size, tile=arguments.tile, mask=mask)
    preparation = Preparation(
        arguments.axes,
        arguments.variable,
        resized=arguments.size is not None,
        tiled=arguments.tile is not None,
        mask=None if mask is None or arguments.tile else _pack(mask),
        response=study.response or "label",
        positive=_positive(arguments.positive, study),
    )
    _log.info("%s", describe(dataset, preparation))
    return dataset, preparation


def reading_for(model: Any, arguments: argparse.Namespace) -> Reading:
    """How to read new images: as in training, unless a flag says otherwise."""
    preparation = Preparation.of(model)
    return Reading(
        arguments.axes or preparation.axes,
        arguments.variable or preparation.variable,
        arguments.modalities,
        labelled=False,
        expected_modalities=model.modalities_,
        cache_bytes=cache_bytes(arguments),
        progress=show_progress(),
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
    modes, suffix = study.shapes.shape[1], path.suffix.lower()
    # A volume that does not label its axes can only be meant one way.
    layouts: list[str | None] = [None, "ZYX"] if modes == 3 else [None]
    if axes and (suffix in _UNLABELLED or suffix == Path(study.paths[0]).suffix.lower()):
        layouts = [axes.upper().replace("C", ""), axes, *layouts]
    pixels = _read_in_first_layout(path, layouts)
    mask = np.nan_to_num(pixels) != 0
    if mask.ndim == modes:  # Its few slices were taken for channels.
        mask = mask[None]
    if not mask.any():
        raise ValueError(f"the mask {path} is zero everywhere, so no pixel would count")
    return mask[:1] if (mask == mask[0]).all() else mask


def recall_mask(model: Any) -> np.ndarray | None:  # (1 or M, p_1, ..., p_D)
    packed = Preparation.of(model).mask
    if packed is None:
        return None
    try:
        bits = zlib.decompressobj().decompress(
            base64.b64decode(packed["bits"]), MAX_IMAGE_BYTES // 8
        )
        mask = np.unpackbits(np.frombuffer(bits, np.uint8))[: math.prod(packed["shape"])]
        return mask.view(bool).reshape(packed["shape"])
    except (KeyError, TypeError, ValueError, zlib.error) as error:
        raise ValueError("the model's mask is damaged") from error


def cache_bytes(arguments: argparse.Namespace) -> int:
    if getattr(arguments, "coordinator", None):
        return 0  # Most of the files are other processes' subjects.
    return arguments.memory // _CACHE_SHARE if arguments.memory else DEFAULT_CACHE_BYTES


def estimator_bytes(arguments: argparse.Namespace) -> int | None:
    return arguments.memory and arguments.memory - cache_bytes(arguments)


def describe(dataset: Dataset, preparation: Preparation) -> str:
    """One sentence on the data, in which a misread shows at a glance."""
    subjects, count, *size = dataset.images.shape
    what = f"{subjects:,} images"
    if preparation.tiled:
        what = f"{subjects:,} tiles from {len(np.unique(dataset.sources)):,} images"
    if dataset.groups is not None:
        what += f" in {len(np.unique(dataset.groups)):,} groups"
    names = f" ({', '.join(dataset.modalities)})" if dataset.modalities else ""
    parts = [
        what,
        f"{count} modalit{'y' if count == 1 else 'ies'}{names} of {describe_shape(size)}",
    ]
    if isinstance(dataset.observed, np.ndarray):
        parts.append(f"{np.sum(~dataset.observed.all(axis=1)):,} with a modality missing")
    elif dataset.observed is not None:
        parts.append("masked")
    labels = np.asarray(dataset.labels)
    if labels.dtype.kind == "f":
        parts.append(f"regression on {preparation.response}, {labels.min():g} to {labels.max():g}")
    else:
        classes = zip(*np.unique(labels, return_counts=True), strict=True)
        parts.append("classes " + ", ".join(f"{name} ({n:,})" for name, n in classes))
    return "; ".join(parts)


def _positive(stated: str | None, study: Study) -> str | int | None:
    if stated is None:
        return study.positive
    if study.positive is None:
        raise ValueError("--positive needs exactly two classes")
    classes = {str(name): name for name in np.unique(np.asarray(study.labels)).tolist()}
    if stated not in classes:
        raise ValueError(f"--positive must be {' or '.join(classes)}, not {stated}")
    return classes[stated]


def _read_in_first_layout(path: Path, layouts: list[str | None]) -> np.ndarray:
    for axes in layouts[:-1]:
        with contextlib.suppress(ValueError):
            return read_image(path, axes=axes)
    return read_image(path, axes=layouts[-1])


def _pack(mask: np.ndarray) -> dict[str, Any]:
    bits = base64.b64encode(zlib.compress(np.packbits(mask).tobytes()))
    return {"shape": list(mask.shape), "bits": bits.decode()}
