"""Resampling by Pillow: linear, and antialiased where it shrinks."""

from collections.abc import Sequence

import numpy as np


def resample(
    pixels: np.ndarray,
    size: Sequence[int] | np.ndarray,
    extent: Sequence[tuple[float, float]] | None = None,
) -> np.ndarray:
    """`(C, p_1, ..., p_D)` at another size, in float32 unless it has that size already.

    `extent` gives for each axis where the result begins and ends, by default at the image's edges.
    """
    for axis, length in enumerate(map(int, size), 1):
        start, stop = extent[axis - 1] if extent else (0, pixels.shape[axis])
        if (start, stop, pixels.shape[axis]) != (0, length, length):
            from PIL import Image

            lines = np.moveaxis(pixels, axis, -1)
            rows = Image.fromarray(np.ascontiguousarray(lines, "f").reshape(-1, lines.shape[-1]))
            box = start, 0, stop, rows.height
            resized = np.asarray(rows.resize((length, rows.height), Image.Resampling.BILINEAR, box))
            pixels = np.moveaxis(resized.reshape(*lines.shape[:-1], length), -1, axis)
    return pixels
