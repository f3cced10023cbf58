"""Pictures of layers and maps. A volume is shown by its most telling slices."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from imtl_jax.core.state import FitResult
from imtl_jax.estimators.base import LayerEstimator, model_of
from imtl_jax.estimators.predictor import LayerPredictor
from imtl_jax.model.explaining import Portrait, portray, portray_fitted
from imtl_jax.model.inputs import subjects_for
from imtl_jax.plots.overlays import composite, display_range, shrink
from imtl_jax.plots.style import LAYERS, SIGNED, panels, plain

_MOST_MODALITIES = 6
_MOST_LAYERS = 12
_OUTER_SLICES = 4
_PANEL_PIXELS = 200


def population_layers(model: LayerEstimator | FitResult) -> Figure:
    """The patterns that a `model`'s subjects share: a row a modality, and a column a layer.

    Up to 6 modalities and 12 layers are drawn, each layer on one scale across its modalities.
    """
    *depths, rows, columns = (
        np.asarray(b)[:_MOST_MODALITIES, :, :_MOST_LAYERS] for b in _bases(model)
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
    model: LayerPredictor | FitResult,
    image: ArrayLike,
    *,
    row: int | None = None,
    observed: ArrayLike | None = None,
    positive: object = None,
    spacing: ArrayLike | None = None,
    covariates: Mapping[str, Any] | None = None,
) -> Figure:
    """One subject's images, its population and individual layers, and its evidence map.

    Args:
        model: A fitted classifier or regressor, or the result of `fit`, which has no evidence.
        image: (M, p_1, ..., p_D), of any size that the model takes. Up to 6 modalities are drawn.
        row: With the result of `fit`, which of its subjects `image` is.
        observed: (M,) or the image's shape.
        positive: Of two classes, the one whose evidence is red. By default, the second.
        spacing: One number or (D,), in mm.
        covariates: The subject's value of each, if the model needs any.
    """
    seen = None if observed is None else np.asarray(observed, bool)[None]
    if isinstance(model, FitResult) != (row is not None):
        raise ValueError("give row= with the result of `fit`, to name its subject, and only then")
    if isinstance(model, FitResult):
        assert row is not None
        return portrait(model, portray_fitted(model.layers, row, np.asarray(image), seen), None)
    spacing = None if spacing is None else np.reshape(spacing, (1, -1))
    table = covariates and {name: [value] for name, value in covariates.items()}
    fitted = model_of(model)
    study = subjects_for(fitted, np.asanyarray(image)[None], seen, spacing, table)
    return portrait(model, portray(fitted, study), positive)


def portrait(model: LayerPredictor | FitResult, found: Portrait, positive: object) -> Figure:
    """Draws `subject`."""
    _, _, pixels, shared, own, evidence, shape = found
    classes = list(getattr(model, "classes_", []))
    if evidence is not None and len(classes) == 2 and positive == classes[0]:
        evidence = -evidence  # It is for the second class.
    own = own / (np.abs(own).max() or 1)  # So that a slice which it misses stays pale.
    at: Any = _telling_slice(_strongest(own) if evidence is None else evidence)
    numbers = [int((index + 0.5) * shape[d] / own.shape[1 + d]) + 1 for d, index in enumerate(at)]
    where = f", slice {', '.join(map(str, numbers))}" if at else ""
    planes = (part[:, *at] for part in (pixels, shared, own))
    plane = None if evidence is None else evidence[at]
    return _draw_subject(_modalities(model, 20), where, plane, *planes)


def _strongest(own: np.ndarray) -> np.ndarray:  # (p_1, ..., p_D)
    """At each pixel, the value of the modality that is farthest from zero."""
    return np.take_along_axis(own, np.abs(own).argmax(axis=0)[None], axis=0)[0]


def _telling_slice(evidence: np.ndarray) -> tuple[int, ...]:
    """The slice with the most evidence. The outer ones count less: mirroring inflates theirs."""
    strength = np.abs(evidence).sum(axis=(-2, -1))
    for index, count in zip(np.indices(strength.shape), strength.shape, strict=True):
        strength = strength * np.minimum(np.minimum(index + 1, count - index), _OUTER_SLICES)
    return tuple(map(int, np.unravel_index(strength.argmax(), strength.shape)))


def _draw_subject(
    names: list[str],
    where: str,
    evidence: np.ndarray | None,  # (p, q)
    image: np.ndarray,  # (M, p, q), NaN where unobserved
    shared: np.ndarray,  # (M, p, q)
    own: np.ndarray,  # (1 or M, p, q), from -1 to 1
) -> Figure:
    by_modality = len(own) > 1 or evidence is None
    figure, grid = panels(3 + by_modality, len(names) + (evidence is not None), 1.5, own.shape[1:])
    for m, name in enumerate(names):
        present = np.isfinite(image[m]).any()
        limits, remainder = display_range(image[m] if present else shared[m]), image[m] - shared[m]
        _show(grid[0, m], image[m], cmap="gray", clim=limits)
        _show(grid[1, m], shared[m], cmap="gray", clim=limits)
        _show(grid[2, m], remainder, cmap="gray", clim=display_range(remainder))
        if by_modality:
            _show_signed(grid[3, m], own[m % len(own)], 1.0, LAYERS)
        grid[0, m].set_title(name, fontsize=9)
        if not present:
            grid[0, m].annotate("missing", (0.5, 0.5), xycoords="axes fraction", ha="center")
    labels = (f"image{where}", "population layers", "remainder", "individual layer")
    for axes, label in zip(grid[:, 0], labels, strict=False):
        axes.set_ylabel(label, fontsize=9)
    if evidence is not None:
        _draw_evidence(grid[:, -1], image, _strongest(own), shrink(evidence, _PANEL_PIXELS))
    return figure


def _draw_evidence(column: Any, image: np.ndarray, own: np.ndarray, evidence: np.ndarray) -> None:
    reach = np.percentile(np.abs(evidence), 99.9) or 1.0
    tint = colormaps[SIGNED](0.5 + 0.35 * np.sign(evidence))[..., :3]
    opacity = np.minimum(np.abs(evidence) / reach, 1)[..., None]
    grey = composite(image, _PANEL_PIXELS)[..., None]
    column[0].imshow(opacity * tint + (1 - opacity) * grey, interpolation="none")
    _show_signed(column[1], own, 1.0, LAYERS)
    _show_signed(column[2], evidence, reach, SIGNED)
    labels = ("evidence, overlaid", "individual layer", "evidence")
    for axes, label in zip(column, labels, strict=False):
        axes.set_ylabel(label, fontsize=9)
        axes.yaxis.set_label_position("right")
    for axes in column[3:]:
        axes.set_axis_off()


def _bases(model: LayerEstimator | FitResult) -> Any:
    return model.layers.bases if isinstance(model, FitResult) else model.bases_


def _modalities(model: LayerEstimator | FitResult, longest: int) -> list[str]:
    names = None if isinstance(model, FitResult) else model.modalities_
    if names is None:
        names = [f"modality {m + 1}" for m in range(len(_bases(model)[0]))]
    return [plain(name, longest) for name in names[:_MOST_MODALITIES]]


def _show(axes: Axes, plane: np.ndarray, **scale: Any) -> None:
    axes.imshow(shrink(plane, _PANEL_PIXELS), interpolation="none", **scale)


def _show_signed(axes: Axes, plane: np.ndarray, reach: float, colours: str) -> None:
    _show(axes, plane, cmap=colours, vmin=-(reach or 1), vmax=reach or 1)
