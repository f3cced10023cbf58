"""One look for every plot, set on each figure and never globally."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

BLUE, RED, GREY, INK = "#2166ac", "#b2182b", "#8a929b", "#27303a"
SIGNED = "RdBu_r"  # Blue below zero and red above, to match the bars.

_LONGEST_TEXT = 60


def chart(width: float = 4.6, height: float = 3.4, **labels: Any) -> tuple[Figure, Axes]:
    figure = Figure((width, height), layout="constrained")
    axes = figure.add_subplot(**labels)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(color=GREY, labelcolor=INK, labelsize=9)
    return figure, axes


def panels(rows: int, columns: int, side: float, margin: float = 0.0) -> tuple[Figure, Any]:
    """A grid (rows, columns) of bare axes for images."""
    figure = Figure((columns * side + margin, rows * side + 0.3), layout="compressed")
    grid = figure.subplots(rows, columns, squeeze=False)
    for axes in grid.flat:
        axes.set(xticks=[], yticks=[])
        axes.spines[:].set(color="#d5d9de", linewidth=0.6)
    return figure, grid


def plain(text: object, longest: int = _LONGEST_TEXT) -> str:
    """A user's text, shortened, and kept from being read as mathematics."""
    shown = "".join(c if c.isprintable() else " " for c in str(text))
    shown = shown if len(shown) <= longest else f"{shown[: longest - 1]}…"
    return shown.replace("$", r"\$")
