"""Pictures of layers and maps. A volume is shown by its most telling slices."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from imtl_jax.plots.style import GREY, SIGNED, panels, plain

_MOST_MODALITIES = 6
_MOST_LAYERS = 12
_MOST_SLICES = 4
_PANEL_PIXELS = 200
_OVERLAY_PIXELS = 1000


def population_layers(model: Any) -> Figure:
    """The patterns that all subjects share: a row a modality, and a column a layer.

    Up to 6 modalities and 12 layers are drawn, each layer on one scale across its modalities.
    """
    *depths, rows, columns = (
        np.asarray(b)[:_MOST_MODALITIES, :, :_MOST_LAYERS] for b in model.bases_
    )
    layers = np.einsum("mir,mjr->mrij", rows, columns)
    for depth in depths:  # The slices of a rank-1 layer differ only in scale.
        strongest = np.abs(depth).argmax(axis=1, keepdims=True)
        layers *= np.take_along_axis(depth, strongest, axis=1)[:, 0, :, None, None]
    count, rank = layers.shape[:2]
    figure, grid = panels(count, rank, side=min(1.5, 9.2 / rank), margin=0.4)
    for r in range(rank):
        grid[0, r].set_title(f"layer {r + 1}", fontsize=9)
        for m in range(count):
            _show_signed(grid[m, r], layers[m, r], np.abs(layers[:, r]).max())
    for axes, name in zip(grid[:, 0], _modalities(model), strict=True):
        axes.set_ylabel(name, fontsize=8 if rank > 8 else 9)
    return figure


def subject(
    model: Any, image: ArrayLike, *, observed: ArrayLike | None = None, positive: object = None
) -> Figure:
    """One subject's images, its population and individual layers, and its evidence map.

    Args:
        model: A fitted classifier or regressor.
        image: (M, p_1, ..., p_D). Up to 6 modalities are drawn.
        observed: (M,) or the image's shape.
        positive: Of two classes, the one whose evidence is red. By default, the second.
    """
    image = np.asarray(image)
    batch, seen = image[None], None if observed is None else np.asarray(observed, bool)[None]
    layers = model.encode(batch, observed=seen)
    evidence = np.asarray(model.evidence(batch, observed=seen))[0]
    if positive is not None and positive == model.classes_[0]:
        evidence = -evidence
    own = functools.reduce(np.multiply.outer, [np.asarray(s)[0] for s in layers.individual])
    strength = np.abs(evidence).sum(axis=(-2, -1))
    at = tuple(map(int, np.unravel_index(strength.argmax(), strength.shape)))
    *depths, rows, columns = map(np.asarray, layers.bases)
    weights = np.ones((len(image), 1)) * np.asarray(layers.weights)
    for depth, index in zip(depths, at, strict=True):
        weights = weights * depth[:, index]
    shared = (rows * weights[:, None]) @ columns.swapaxes(1, 2)
    if seen is not None:
        seen = seen[0].reshape(seen.shape[1:] + (1,) * (batch.ndim - seen.ndim))
        image = np.where(seen, image, np.nan)

    names = _modalities(model)
    figure, grid = panels(2, len(names) + 1, side=1.45, margin=0.2)
    for m, name in enumerate(names):
        low, high = _range(image[m, *at] if np.isfinite(image[m, *at]).any() else shared[m])
        _show(grid[0, m], image[m, *at], cmap="gray", vmin=low, vmax=high)
        _show(grid[1, m], shared[m], cmap="gray", vmin=low, vmax=high)
        grid[0, m].set_title(name, fontsize=9)
        if not np.isfinite(image[m]).any():
            grid[0, m].annotate(
                "missing", (0.5, 0.5), xycoords="axes fraction", ha="center", color=GREY
            )
    where = f", slice {', '.join(str(index + 1) for index in at)}" if at else ""
    grid[0, 0].set_ylabel(f"image{where}", fontsize=9)
    grid[1, 0].set_ylabel("population layers", fontsize=9)
    for axes, title, values in (
        (grid[0, -1], "evidence", evidence),
        (grid[1, -1], "individual layer", own),
    ):
        _show_signed(axes, values[at], np.abs(values).max())
        axes.set_ylabel(title, fontsize=9)
        axes.yaxis.set_label_position("right")
    return figure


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
    figure, grid = panels(len(maps), count, side=6.5 if len(maps) == count == 1 else 3.2, margin=1)
    for column, z in enumerate(slices):
        planes = [_shrink(plane[z], _OVERLAY_PIXELS) for plane in image]
        scaled = [np.nan_to_num(np.interp(plane, _range(plane), (0, 1))) for plane in planes]
        extent = (0, image.shape[3], image.shape[2], 0)
        for row, axes in enumerate(grid[:, column]):
            axes.imshow(np.mean(scaled, axis=0), cmap="gray", extent=extent)
            values = _shrink(maps[row, z], _OVERLAY_PIXELS)
            colours = axes.imshow(
                values, cmap=SIGNED, vmin=low, vmax=high, alpha=0.5, extent=extent
            )
        if depth > 1:
            grid[0, column].set_title(f"slice {z + 1}", fontsize=9)
    for row, name in zip(grid, names, strict=True):
        figure.colorbar(colours, ax=row, label=plain(name), shrink=0.8)
    return figure


def _modalities(model: Any) -> list[str]:
    names = model.modalities_
    if names is None:
        names = [f"modality {m + 1}" for m in range(model.image_shape_[0])]
    return [plain(name, 20) for name in names[:_MOST_MODALITIES]]


def _show(axes: Axes, plane: np.ndarray, **scale: Any) -> None:
    axes.imshow(_shrink(plane, _PANEL_PIXELS), interpolation="none", **scale)


def _show_signed(axes: Axes, plane: np.ndarray, reach: float) -> None:
    _show(axes, plane, cmap=SIGNED, vmin=-(reach or 1), vmax=reach or 1)


def _range(plane: np.ndarray) -> tuple[float, float]:
    """Limits for display that a few hot pixels do not set."""
    values = plane[np.isfinite(plane)].astype(float)
    low, high = np.percentile(values, [0.2, 99.8]) if values.size else (0.0, 0.0)
    return (
        (low, high) if high > low else (low, max(values.max(initial=low), low + 1e-30 + abs(low)))
    )


def _shrink(plane: np.ndarray, most: int) -> np.ndarray:
    """Averages square blocks, so that no side is longer than `most`."""
    step = min(math.ceil(max(plane.shape) / most), *plane.shape)
    rows, columns = (length // step for length in plane.shape)
    blocks = plane[: rows * step, : columns * step].reshape(rows, step, columns, step)
    return blocks.mean(axis=(1, 3), dtype=float)
