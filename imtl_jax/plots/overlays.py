"""Maps in colour over an image in grey."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from imtl_jax.plots.style import SIGNED, panels, plain

_MOST_SLICES = 4
_OVERLAY_PIXELS = 1000


def heatmap(
    image: ArrayLike,
    maps: ArrayLike,
    names: Sequence[str],
    *,
    limits: tuple[float, float] | None = None,
) -> Figure:
    """Maps in colour over the mean of an image's modalities in grey.

    Args:
        image: (M, p_1, ..., p_D).
        maps: (K, p_1, ..., p_D). NaN is left clear.
        names: (K,) what each map shows.
        limits: The ends of the colour scale. By default, the maps' own range.
    """
    image, maps = (
        np.reshape(a, (len(a), -1, *a.shape[-2:])) for a in map(np.asarray, (image, maps))
    )
    depth = image.shape[1]
    count = min(depth, _MOST_SLICES)
    slices = (2 * np.arange(count) + 1) * depth // (2 * count)
    low, high = limits or (np.nanmin(maps), np.nanmax(maps))
    figure, grid = panels(len(maps), count, 6.5 if len(maps) == count == 1 else 3.2, maps.shape[2:])
    figure.set_layout_engine("compressed")
    for column, z in enumerate(slices):
        grey = composite(image[:, z], _OVERLAY_PIXELS)
        extent = (0, image.shape[3], image.shape[2], 0)
        for row, axes in enumerate(grid[:, column]):
            axes.imshow(grey, cmap="gray", extent=extent)
            values = shrink(maps[row, z], _OVERLAY_PIXELS)
            colours = axes.imshow(
                values, cmap=SIGNED, vmin=low, vmax=high, alpha=0.5, extent=extent
            )
        if depth > 1:
            grid[0, column].set_title(f"slice {z + 1}", fontsize=9)
    for row, name in zip(grid, names, strict=True):
        figure.colorbar(colours, ax=row, label=plain(name), shrink=0.8)
    return figure


def composite(image: np.ndarray, most: int) -> np.ndarray:
    """The mean of the modalities (M, p, q), each scaled to lie from 0 to 1."""
    planes = [shrink(plane, most) for plane in image]
    return np.mean([np.nan_to_num(np.interp(p, display_range(p), (0, 1))) for p in planes], axis=0)


def display_range(plane: np.ndarray) -> tuple[float, float]:
    """Limits for display that a few hot pixels do not set."""
    values = plane[np.isfinite(plane)].astype(float)
    low, high = np.percentile(values, [0.2, 99.8]) if values.size else (0.0, 0.0)
    return low, high if high > low else low + (abs(low) or 1)


def shrink(plane: np.ndarray, most: int) -> np.ndarray:
    """Averages square blocks, so that no side is longer than `most`."""
    step = min(math.ceil(max(plane.shape) / most), *plane.shape)
    rows, columns = (length // step for length in plane.shape)
    blocks = plane[: rows * step, : columns * step].reshape(rows, step, columns, step)
    return blocks.mean(axis=(1, 3), dtype=float)
