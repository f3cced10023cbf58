"""One look for every plot, set on each figure and never globally."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

BLUE, RED, GREY, INK = "#2166ac", "#b2182b", "#8a929b", "#27303a"
SIGNED = "RdBu_r"  # Blue below zero and red above, to match the bars.
LAYERS = "PuOr_r"  # Purple below zero and orange above, lest a layer be read as evidence.

_LONGEST_TEXT = 60
_MARGIN = 0.3  # inches


def chart(width: float = 4.6, height: float = 3.4, **labels: Any) -> tuple[Figure, Axes]:
    figure = Figure((width, height), layout="constrained")
    axes = figure.add_subplot(**labels)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(color=GREY, labelcolor=INK, labelsize=9)
    return figure, axes


def panels(rows: int, columns: int, side: float, shape: Sequence[int]) -> tuple[Figure, Any]:
    """A grid (rows, columns) of bare axes for pictures of `shape`, each `side` inches wide.

    The margins hold one line of text. They are fixed, as a layout engine is slow on many axes.
    """
    width = columns * side + 2 * _MARGIN
    height = rows * side * min(max(shape[0] / shape[1], 0.75), 1.5) + _MARGIN
    across, down = _MARGIN / width, _MARGIN / height
    figure = Figure((width, height))
    figure.subplots_adjust(across, down / 5, 1 - across, 1 - 0.8 * down, wspace=0.05, hspace=0.05)
    grid = figure.subplots(rows, columns, squeeze=False, subplot_kw={"xticks": [], "yticks": []})
    for axes in grid.flat:
        axes.spines[:].set(color="#d5d9de", linewidth=0.6)
    return figure, grid


def plain(text: object, longest: int = _LONGEST_TEXT) -> str:
    """A user's text, shortened, and kept from being read as mathematics."""
    shown = "".join(c if c.isprintable() else " " for c in str(text))
    shown = shown if len(shown) <= longest else f"{shown[: longest - 1]}…"
    return shown.replace("$", r"\$")
