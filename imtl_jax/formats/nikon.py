"""Nikon ND2, through nd2. Each stage position is an image."""

import math
from pathlib import Path

import nd2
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

_AXES = {"S": "C", "C": "C", "T": "T", "Z": "Z", "Y": "Y", "X": "X"}


def count(path: Path) -> int:
    with path.open("rb") as handle, nd2.ND2File(handle) as file:
        return file.sizes.get("P", 1)


def read(path: Path, series: int | None) -> Stored:
    # Given a path, the library leaves a damaged file open.
    with path.open("rb") as handle, nd2.ND2File(handle) as file:
        sizes = dict(file.sizes)  # Axes of length 1 are not there.
        frames = math.prod(n for axis, n in sizes.items() if axis not in "CYXS")
        if file.attributes.sequenceCount < frames:  # The library would make up zeros.
            raise damaged(f"it has {file.attributes.sequenceCount} of its {frames} frames")
        position = choose_series(sizes.pop("P", 1), series, "stage positions")
        check_header(tuple(sizes.values()), file.dtype)
        pixels = file.asarray(position).reshape(tuple(sizes.values()))
        channels = file.metadata.channels or []
        names = tuple(entry.channel.name.strip() for entry in channels)
        if "S" in sizes:
            pixels, names = pixels if file.is_legacy else np.flip(pixels, -1), COLOURS
    lengths = {}
    if channels:
        volume = channels[0].volume
        stated = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True)
        lengths = {axis: length for axis, length, calibrated in stated if calibrated}
    axes = "".join(_AXES.get(axis, "*") for axis in sizes)
    return join_channels(Stored(pixels, axes, names, millimetres(lengths, "um")))
