"""Leica LIF, through liffile. Each series is an image, and so is each tile of a mosaic."""

import itertools
from pathlib import Path
from typing import Any

import liffile
import numpy as np

from imtl_jax.formats.geometry import millimetres
from imtl_jax.formats.stored import (
    COLOURS,
    Stored,
    check_header,
    choose_series,
    damaged,
    join_channels,
)

_AXES = dict.fromkeys("CSλΛ", "C") | {letter: letter for letter in "TZYX"}  # λ, Λ: wavelengths
_SEPARATE = ("M", "A", "L")  # Mosaic tiles, rotations and loops.


def count(path: Path) -> int:
    with liffile.LifFile(path) as file:
        return len(_images(file))


def read(path: Path, series: int | None) -> Stored:
    with liffile.LifFile(path) as file:
        images = _images(file)
        image, tile = images[choose_series(len(images), series, "series or tiles")]
        sizes = {axis: n for axis, n in image.sizes.items() if axis not in tile}
        check_header(tuple(sizes.values()), image.dtype)
        block = image.memory_block
        if block.offset + block.size > path.stat().st_size:
            raise damaged("its pixels are incomplete")
        if tile:  # Copy on write, as the library swaps blue and red in place.
            mosaic = image.asarray(out="memmap", mode="c")
            pixels = np.array(mosaic[tuple(tile.get(axis, slice(None)) for axis in image.sizes)])
        else:
            pixels = image.asarray()
        places = image.coords  # In metres.
    steps = {axis: places[axis][1] - places[axis][0] for axis in "ZYX" if axis in places}
    axes = "".join(_AXES.get(axis[0], "*") for axis in sizes)
    names = COLOURS if sizes.get("S") == len(COLOURS) else None
    return join_channels(Stored(pixels, axes, names, millimetres(steps, "m")))


def _images(file: liffile.LifFile) -> list[tuple[Any, dict[str, int]]]:
    images = []
    for image in file.images:
        if isinstance(image, liffile.LifImage):  # Not raw photon counts, which it cannot decode.
            axes = [axis for axis in image.sizes if axis in _SEPARATE]
            tiles = itertools.product(*(range(image.sizes[axis]) for axis in axes))
            images += [(image, dict(zip(axes, tile, strict=True))) for tile in tiles]
    return images
