"""Resampling by Pillow: linear, and antialiased where it shrinks."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

SAME = 1.02  # Sizes or spacings within this ratio count as one, since resampling would only blur.

Size = Sequence[int] | np.ndarray
Extent = Sequence[tuple[float, float]] | None


def resample(pixels: np.ndarray, size: Size, extent: Extent = None) -> np.ndarray:
    """`(C, p_1, ..., p_D)` at another size, in float32 unless it has that size already.

    `extent` gives for each axis where the result begins and ends, by default at the image's edges.
    """
    for axis, length in enumerate(map(int, size), 1):
        start, stop = extent[axis - 1] if extent else (0, pixels.shape[axis])
        if (start, stop, pixels.shape[axis]) != (0, length, length):
            from PIL import Image

            lines = np.moveaxis(pixels, axis, -1)
            with np.errstate(over="ignore"):
                floats = np.ascontiguousarray(lines, np.float32)
            rows = Image.fromarray(floats.reshape(-1, lines.shape[-1]))
            box = start, 0, stop, rows.height
            resized = np.asarray(rows.resize((length, rows.height), Image.Resampling.BILINEAR, box))
            pixels = np.moveaxis(resized.reshape(*lines.shape[:-1], length), -1, axis)
    return pixels


def resample_observed(
    pixels: np.ndarray, mask: np.ndarray | None, size: Size, extent: Extent = None
) -> np.ndarray:
    """`resample`, as a mean of the pixels that count: nothing under the mask reaches the result."""
    if mask is None:
        return resample(pixels, size, extent)
    share = resample(mask.astype(np.float32), size, extent)
    return resample(np.where(mask, pixels, 0), size, extent) / np.maximum(share, 1e-6)


def resample_mask(mask: np.ndarray, size: Size) -> np.ndarray:
    """A pixel counts if half of it did. Of a mask thinner than a pixel, the fullest ones count."""
    share = resample(mask, size)
    return (share > 0) & (share >= share.max() / 2)


def spacing_factors(spacings: np.ndarray, wanted: ArrayLike) -> np.ndarray:  # (N, D)
    """By how much to enlarge images of these spacings `(N, D)`; 1 where either is NaN."""
    factors = spacings / np.asarray(wanted)
    return np.where(np.abs(np.log(factors)) > math.log(SAME), factors, 1)


def scaled(shapes: np.ndarray, factors: np.ndarray) -> np.ndarray:  # (N, D)
    return np.maximum(np.round(shapes * factors), 1).astype(int)
