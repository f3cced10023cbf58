"""Plain, ImageJ and OME TIFF, Zeiss LSM and Aperio SVS, through tifffile."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import PHOTOMETRIC

from imtl_jax.formats import tiff_colours, tiff_metadata
from imtl_jax.formats.stored import (
    MOST_UNLABELLED_MODALITIES,
    Stored,
    check_header,
    choose_series,
    join_channels,
    without_opaque_alpha,
)
from imtl_jax.formats.tiff_damage import check_planes, refusing_damage
from imtl_jax.formats.tiff_series import check_set, images_in, open_tiff
from imtl_jax.formats.tiff_tiles import Tiles

_AXES = {"S": "C", "E": "C", "C": "C", "T": "T", "Z": "Z", "Y": "Y", "X": "X"}
_IMAGEJ_SIGNED = {"cf": 0, "c0": -32768, "c1": 1}  # A straight-line calibration.
_ALPHA_SAMPLE = 2048  # How much of a slide's smallest level says whether it is opaque.


def count(path: Path) -> int:
    with refusing_damage(), open_tiff(path) as tiff:
        return len(images_in(tiff))


def read(path: Path, series: int | None) -> Stored:
    with refusing_damage(), open_tiff(path) as tiff:
        parts = _choose(tiff, series)
        first, page = parts[0], parts[0].keyframe
        check_header((len(parts), *first.shape) if parts[1:] else first.shape, first.dtype)
        planes = [_pixels(tiff, part) for part in parts]
        stored = _described(tiff, first, np.stack(planes) if planes[1:] else planes[0])
        if _is_plain(tiff):
            return join_channels(tiff_colours.as_shown(stored, first))
        # The palettes and inverted greys of the others are for display only.
        if "S" in first.axes and stored.axes.count("C") == 1 and tiff_colours.has_alpha(page):
            stored = without_opaque_alpha(stored)
        signed = tiff.is_imagej and _IMAGEJ_SIGNED.items() <= (tiff.imagej_metadata or {}).items()
        if signed and stored.pixels.dtype == np.uint16:
            stored = stored._replace(pixels=(stored.pixels ^ 0x8000).view(np.int16))
        return join_channels(stored)


def levels(path: Path, series: int | None) -> list[Stored]:
    """The levels of a tiled image, largest first. None for one that must be read whole."""
    with refusing_damage(), open_tiff(path) as tiff:
        first, *others = _choose(tiff, series)
        page = first.keyframe
        as_stored = page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)
        turned = tiff_colours.orientation(page) in range(2, 9)
        if others or tiff.is_imagej or (_is_plain(tiff) and (turned or not as_stored)):
            return []
        tiled = [level for level in first.levels if Tiles.suit(level)]
        if not tiled or tiled[0] is not first:
            return []
        for level in tiled:
            _check(tiff, level)
        arrays = [Tiles(level) for level in tiled]
        stored = _described(tiff, first, arrays[0])
    if stored.pixels is not arrays[0] or stored.axes.count("C") > 1:
        return []
    if "S" in first.axes and tiff_colours.has_alpha(page):
        corner = arrays[-1][tuple(slice(0, min(n, _ALPHA_SAMPLE)) for n in arrays[-1].shape)]
        sample = without_opaque_alpha(stored._replace(pixels=corner))
        stored, axis = stored._replace(channels=sample.channels), first.axes.index("S")
        for array in arrays:
            array.shape = (*array.shape[:axis], sample.pixels.shape[axis], *array.shape[axis + 1 :])
    return [stored._replace(pixels=array) for array in arrays]


def _choose(tiff: Any, series: int | None) -> list[Any]:
    images = images_in(tiff)
    what = "stage positions" if tiff.series[0].kind in ("mmstack", "ndtiff", "lsm") else None
    return images[choose_series(len(images), series, what or "separate images")]


def _is_plain(tiff: Any) -> bool:
    return not (tiff.is_ome or tiff.is_imagej or tiff.is_lsm)


def _check(tiff: Any, series: Any) -> None:
    check_planes(series)
    check_set(tiff, series)


def _pixels(tiff: Any, series: Any) -> np.ndarray:
    _check(tiff, series)
    pixels = series.asarray(maxworkers=1)  # Damage met on another thread would go unheard.
    if pixels.shape != series.shape:
        raise ValueError("the pixels do not fill the shape that the header gives")
    return pixels


def _described(tiff: Any, series: Any, pixels: Any) -> Stored:
    """`pixels` with the axes, the channel names and the spacing that the file states."""
    axes, colours = _axes(series).rjust(len(pixels.shape), "?"), tiff_colours.names(series.keyframe)
    stated = tiff_metadata.stated(tiff, series)
    # tifffile saves any stack of three or four planes as colour unless told otherwise.
    if series.kind == "shaped" and series.axes.endswith("SYX"):
        axes = axes[:-3] + "?YX"
    stored = Stored(pixels, axes, stated.channels, stated.spacing)
    if stated.planes is not None and axes.startswith("?"):
        return _with_planes(stored, stated.planes)
    if "S" in series.axes and axes[series.axes.index("S") - series.ndim] == "C":
        only = axes.count("C") == 1
        if only and len(stated.channels or ()) != pixels.shape[axes.index("C")]:
            return stored._replace(channels=colours)
    return stored


def _with_planes(stored: Stored, planes: dict[str, int]) -> Stored:
    """Labels the leading axes by a description that tifffile has not gone by, if it fits them."""
    pixels, rest = stored.pixels, stored.axes.lstrip("?")
    split = len(stored.axes) - len(rest)
    found, lengths = [n for n in pixels.shape[:split] if n > 1], list(planes.values())
    if found not in (lengths, [math.prod(lengths)]):
        if found != [planes.get("C")] or lengths.count(planes["C"]) > 1:
            return stored._replace(axes=stored.axes.replace("?", "*"))
        planes = {"C": planes["C"]}  # A projection that has kept its stack's description.
    shape = (*planes.values(), *pixels.shape[split:])
    if shape != pixels.shape and not isinstance(pixels, np.ndarray):
        return stored._replace(pixels=None)  # Tiles cannot be reshaped, and must be read whole.
    pixels = pixels if shape == pixels.shape else pixels.reshape(shape)
    return stored._replace(pixels=pixels, axes="".join(planes) + rest)


def _axes(series: Any) -> str:
    *others, width = series.shape
    if series.axes.endswith("QYX") and width < min(*others, MOST_UNLABELLED_MODALITIES + 1):
        return "?" * series.ndim  # Likely an array with its channels last, which tifffile calls X.
    return "".join(_AXES.get(letter, "?") for letter in series.axes)
