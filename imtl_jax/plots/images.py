"""Pictures of layers and maps. A volume is shown by its most telling slices."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from imtl_jax.plots.style import LAYERS, SIGNED, panels, plain

_MOST_MODALITIES = 6
_MOST_LAYERS = 12
_MOST_SLICES = 4
_OUTER_SLICES = 4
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
    figure, grid = panels(count, rank, min(1.5, 9.6 / rank), layers.shape[2:])
    for r in range(rank):
        grid[0, r].set_title(f"layer {r + 1}", fontsize=9)
        reach = np.percentile(np.abs(layers[:, r]), 99, axis=(1, 2)).max()
        for m in range(count):
            _show_signed(grid[m, r], layers[m, r], reach, LAYERS)
    for axes, name in zip(grid[:, 0], _modalities(model, 12 if rank > 8 else 20), strict=True):
        axes.set_ylabel(name, fontsize=7.5 if rank > 8 else 9)
    return figure


def subject(
    model: Any,
    image: ArrayLike,
    *,
    observed: ArrayLike | None = None,
    positive: object = None,
    spacing: ArrayLike | None = None,
    covariates: Mapping[str, Any] | None = None,
) -> Figure:
    """One subject's images, its population and individual layers, and its evidence map.

    Args:
        model: A fitted classifier or regressor.
        image: (M, p_1, ..., p_D), of any size that the model takes. Up to 6 modalities are drawn.
        observed: (M,) or the image's shape.
        positive: Of two classes, the one whose evidence is red. By default, the second.
        spacing: One number or (D,), in mm.
        covariates: The subject's value of each, if the model needs any.
    """
    batch = np.asanyarray(image)[None]
    seen = None if observed is None else np.asarray(observed, bool)[None]
    spacing = None if spacing is None else np.reshape(spacing, (1, -1))
    table = covariates and {name: [value] for name, value in covariates.items()}
    evidence = model.evidence(batch, seen, spacing=spacing, covariates=table)[0]
    if positive is not None and positive == model.classes_[0]:
        evidence = -evidence
    moved = model._on_grid(np.broadcast_to(evidence, batch.shape), None, spacing)[0, 0]
    layers = model.encode(batch, seen, spacing=spacing)
    return layered(model, model._on_grid(batch, seen, spacing)[0], layers, moved, evidence.shape)


def layered(
    model: Any,
    image: np.ma.MaskedArray,  # (M, p_1, ..., p_D) on the model's grid, masked where unobserved
    layers: Any,  # Of this one subject.
    evidence: np.ma.MaskedArray,  # (p_1, ..., p_D) on that grid, masked where it is padding
    shape: Sequence[int],  # The image's own, by which slices are numbered.
) -> Figure:
    """Draws `subject`, without the padding."""
    box = [slice(each.min(), each.max() + 1) for each in np.nonzero(~np.ma.getmaskarray(evidence))]
    pixels, strengths = image.filled(np.nan)[:, *box], np.asarray(evidence)[*box]
    factors = [np.asarray(s)[0, span] for s, span in zip(layers.individual, box, strict=True)]
    own = functools.reduce(np.multiply.outer, factors)
    at: Any = _telling_slice(strengths)
    *depths, rows, columns = (
        np.asarray(basis)[:, span] for basis, span in zip(layers.bases, box, strict=True)
    )
    weights = np.ones((len(pixels), 1)) * np.asarray(layers.weights)
    for depth, index in zip(depths, at, strict=True):
        weights = weights * depth[:, index]
    shared = (rows * weights[:, None]) @ columns.swapaxes(1, 2)

    own = own / (np.abs(own).max() or 1)  # So that a slice which it misses stays pale.
    numbers = [int((index + 0.5) * shape[d] / own.shape[d]) + 1 for d, index in enumerate(at)]
    where = f", slice {', '.join(map(str, numbers))}" if at else ""
    return _draw_subject(
        _modalities(model, 20), where, pixels[:, *at], shared, own[at], strengths[at]
    )


def _telling_slice(evidence: np.ndarray) -> tuple[int, ...]:
    """The slice with the most evidence. The outer ones count less: mirroring inflates theirs."""
    strength = np.abs(evidence).sum(axis=(-2, -1))
    for index, count in zip(np.indices(strength.shape), strength.shape, strict=True):
        strength = strength * np.minimum(np.minimum(index + 1, count - index), _OUTER_SLICES)
    return tuple(map(int, np.unravel_index(strength.argmax(), strength.shape)))


def _draw_subject(
    names: list[str],
    where: str,
    image: np.ndarray,  # (M, p, q), NaN where unobserved
    shared: np.ndarray,  # (M, p, q)
    own: np.ndarray,  # (p, q), from -1 to 1
    evidence: np.ndarray,  # (p, q)
) -> Figure:
    figure, grid = panels(3, len(names) + 1, 1.5, own.shape)
    for m, name in enumerate(names):
        present = np.isfinite(image[m]).any()
        limits, remainder = _range(image[m] if present else shared[m]), image[m] - shared[m]
        _show(grid[0, m], image[m], cmap="gray", clim=limits)
        _show(grid[1, m], shared[m], cmap="gray", clim=limits)
        _show(grid[2, m], remainder, cmap="gray", clim=_range(remainder))
        grid[0, m].set_title(name, fontsize=9)
        if not present:
            grid[0, m].annotate("missing", (0.5, 0.5), xycoords="axes fraction", ha="center")
    evidence = _shrink(evidence, _PANEL_PIXELS)
    reach = np.percentile(np.abs(evidence), 99.9) or 1.0
    tint = colormaps[SIGNED](0.5 + 0.35 * np.sign(evidence))[..., :3]
    opacity = np.minimum(np.abs(evidence) / reach, 1)[..., None]
    grey = _composite(image, _PANEL_PIXELS)[..., None]
    grid[0, -1].imshow(opacity * tint + (1 - opacity) * grey, interpolation="none")
    _show_signed(grid[1, -1], own, 1.0, LAYERS)
    _show_signed(grid[2, -1], evidence, reach, SIGNED)
    left = (f"image{where}", "population layers", "remainder")
    right = ("evidence, overlaid", "individual layer", "evidence")
    for row, first, last in zip(grid, left, right, strict=True):
        row[0].set_ylabel(first, fontsize=9)
        row[-1].set_ylabel(last, fontsize=9)
        row[-1].yaxis.set_label_position("right")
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
    figure, grid = panels(len(maps), count, 6.5 if len(maps) == count == 1 else 3.2, maps.shape[2:])
    figure.set_layout_engine("compressed")
    for column, z in enumerate(slices):
        grey = _composite(image[:, z], _OVERLAY_PIXELS)
        extent = (0, image.shape[3], image.shape[2], 0)
        for row, axes in enumerate(grid[:, column]):
            axes.imshow(grey, cmap="gray", extent=extent)
            values = _shrink(maps[row, z], _OVERLAY_PIXELS)
            colours = axes.imshow(
                values, cmap=SIGNED, vmin=low, vmax=high, alpha=0.5, extent=extent
            )
        if depth > 1:
            grid[0, column].set_title(f"slice {z + 1}", fontsize=9)
    for row, name in zip(grid, names, strict=True):
        figure.colorbar(colours, ax=row, label=plain(name), shrink=0.8)
    return figure


def _modalities(model: Any, longest: int) -> list[str]:
    names = model.modalities_
    if names is None:
        names = [f"modality {m + 1}" for m in range(model.image_shape_[0])]
    return [plain(name, longest) for name in names[:_MOST_MODALITIES]]


def _show(axes: Axes, plane: np.ndarray, **scale: Any) -> None:
    axes.imshow(_shrink(plane, _PANEL_PIXELS), interpolation="none", **scale)


def _show_signed(axes: Axes, plane: np.ndarray, reach: float, colours: str) -> None:
    _show(axes, plane, cmap=colours, vmin=-(reach or 1), vmax=reach or 1)


def _composite(image: np.ndarray, most: int) -> np.ndarray:
    """The mean of the modalities (M, p, q), each scaled to lie from 0 to 1."""
    planes = [_shrink(plane, most) for plane in image]
    return np.mean([np.nan_to_num(np.interp(p, _range(p), (0, 1))) for p in planes], axis=0)


def _range(plane: np.ndarray) -> tuple[float, float]:
    """Limits for display that a few hot pixels do not set."""
    values = plane[np.isfinite(plane)].astype(float)
    low, high = np.percentile(values, [0.2, 99.8]) if values.size else (0.0, 0.0)
    return low, high if high > low else low + (abs(low) or 1)


def _shrink(plane: np.ndarray, most: int) -> np.ndarray:
    """Averages square blocks, so that no side is longer than `most`."""
    step = min(math.ceil(max(plane.shape) / most), *plane.shape)
    rows, columns = (length // step for length in plane.shape)
    blocks = plane[: rows * step, : columns * step].reshape(rows, step, columns, step)
    return blocks.mean(axis=(1, 3), dtype=float)
