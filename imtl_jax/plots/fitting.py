"""Plots of how a fitted estimator came to be, and of what it relies on."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from imtl_jax.core.state import FitResult
from imtl_jax.estimators.base import LayerEstimator
from imtl_jax.estimators.predictor import LayerPredictor
from imtl_jax.plots.style import BLUE, GREY, RED, chart, plain

_MOST_BARS = 12
_MOST_CURVES = 6
_RESULTS = ("score", "loss", "weight")  # A row of `tuning_` holds these beside its settings.


def features(model: LayerPredictor, *, positive: object = None) -> Figure:
    """The twelve features that move the prediction most, by name.

    Args:
        model: A fitted classifier or regressor.
        positive: Of two classes, the one whose features are red. By default, the second.
    """
    names, values, sides = telling(model, positive)
    figure, axes = chart(10.2, 1.0 + 0.24 * len(names))
    axes.barh(range(len(names)), values, 0.7, color=[RED if v > 0 else BLUE for v in values])
    axes.set_yticks(range(len(names)), [plain(name, 105) for name in names])
    axes.invert_yaxis()
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.spines["left"].set_visible(False)
    axes.tick_params(axis="y", length=0)
    axes.set_xlabel("effect of a rise by one standard deviation", fontsize=9)
    if sides:
        pairs = zip((BLUE, RED), sides, strict=True)
        keys = [Patch(color=colour, label=f"towards {plain(side, 24)}") for colour, side in pairs]
        figure.legend(handles=keys, loc="outside upper right", ncols=2, frameon=False, fontsize=9)
    return figure


def telling(model: LayerPredictor, positive: object) -> tuple[np.ndarray, np.ndarray, list[Any]]:
    """The names and effects that `features` draws, and what a fall and a rise lead towards."""
    values = np.asarray(model.feature_importances_)
    sides = list(getattr(model, "classes_", ["a lower response", "a higher response"]))
    if len(sides) == 2 and positive == sides[0]:
        values, sides = -values, sides[::-1]
    top = np.argsort(-np.abs(values), kind="stable")[: min(_MOST_BARS, np.count_nonzero(values))]
    return model.get_feature_names_out()[top], values[top], sides if len(sides) == 2 else []


def convergence(model: LayerEstimator | FitResult) -> Figure:
    """A fitted `model`'s objective by iteration, as a share of its first value."""
    steps = (
        model.history[: int(model.iterations) + 1]
        if isinstance(model, FitResult)
        else model.history_
    )
    history = np.asarray(steps, float)
    figure, axes = chart(xlabel="iteration", ylabel="objective, relative to the start")
    axes.plot(history / (history[0] or 1), color=BLUE, marker="." if len(history) < 60 else None)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.ticklabel_format(axis="y", useOffset=False)
    return figure


def tuning(model: LayerPredictor) -> Figure:
    """The scores in a `model`'s `tuning_`: curves over the head's strength, or else a list."""
    figure, axes = chart()
    measure = "balanced accuracy" if hasattr(model, "classes_") else "R²"
    if all(row.get("C") is not None for row in model.tuning_):
        _curves(axes, model.tuning_)
        axes.set(xscale="log", xlabel="C (larger is less penalised)", ylabel=measure)
    else:
        rows = sorted(model.tuning_, key=lambda row: -row["score"])[:_MOST_BARS]
        axes.plot([row["score"] for row in rows], range(len(rows)), "o", color=BLUE)
        axes.set_yticks(range(len(rows)), _titles(rows, _RESULTS), fontsize=8)
        axes.set(xlabel=measure, ylim=(len(rows) - 0.5, -0.5))
        axes.grid(axis="y", color="#e8ebee")
    return figure


def _curves(axes: Axes, rows: Sequence[dict[str, Any]]) -> None:
    curves: dict[str, list[tuple[float, float]]] = {}
    for title, row in zip(_titles(rows, (*_RESULTS, "C")), rows, strict=True):
        curves.setdefault(title, []).append((row["C"], row["score"]))
    best = sorted(curves, key=lambda title: -max(score for _, score in curves[title]))
    for title in best[:_MOST_CURVES]:
        axes.plot(*np.transpose(curves[title]), marker=".", label=title)
    axes.legend(frameon=False, fontsize=8)


def _titles(rows: Sequence[dict[str, Any]], skipped: tuple[str, ...]) -> list[str]:
    """Names each row by its settings that vary between rows, or by all if none of them does."""
    settings = [
        {k: v for k, v in row.items() if k not in skipped and v is not None} for row in rows
    ]

    def title(own: dict[str, Any]) -> str:
        varied = [key for key in own if any(s.get(key, own[key]) != own[key] for s in settings)]
        return plain(", ".join(_word(key, own[key]) for key in varied or own), 40)

    return list(map(title, settings))


def _word(key: str, value: Any) -> str:
    if isinstance(value, str):
        return f"{value} {key}" if key in ("head", "supervision") else value
    return f"{key} {value:.3g}"
