"""Plots of results. A method has the same colour in all of them."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from experiments.harness.protocol import Results
from experiments.reports import tables

PAPER_METRICS = ("accuracy", "sensitivity", "specificity")
_COLOURS = {
    "vpl": "C7",
    "tr": "C5",
    "mpca": "C8",
    "hocpd": "C9",
    "cnn": "C1",
    "summary": "C2",
    "dinov2": "C6",
    "imtl_stacked": "C4",
    "imtl_printed": "navy",
    "imtl_paper": "C0",
    "imtl": "C3",
}
_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "text.parse_math": False,  # Names of sets and modalities stay as written.
}


@contextlib.contextmanager
def panels(
    path: Path, rows: int, columns: int, size: tuple[float, float], **shared: Any
) -> Iterator[np.ndarray]:
    """Gives a (rows, columns) grid of axes, each of `size` inches, and then saves it."""
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(size[0] * columns, size[1] * rows + 0.5), layout="constrained")
        yield figure.subplots(rows, columns, squeeze=False, **shared)
        figure.savefig(path, dpi=100)


def boxes(path: Path, results: Results, marks: tables.Published | None = None) -> None:
    """Box plots over replications: a row for each setting, a column for each metric.

    Args:
        path: Of the picture.
        results: To plot.
        marks: Published means, drawn as diamonds.
    """
    size = (3.1, 0.3 + 0.2 * len(results.methods))
    with panels(path, len(results.settings), 3, size, sharex=True, sharey=True) as grid:
        for setting, row in zip(results.settings, grid, strict=True):
            for metric, axes in zip(PAPER_METRICS, row, strict=True):
                draw_boxes(
                    axes,
                    [
                        (m.title, m.name, results.values(setting, m.name, metric))
                        for m in results.methods
                    ],
                )
                axes.set_title(f"{setting}: {metric}")
                theirs = (marks or {}).get(setting, {}).get(metric, {})
                for place, method in enumerate(results.methods):
                    if method.name in theirs:
                        mean = float(theirs[method.name].split()[0])
                        axes.plot(mean, place, "kD", markersize=4, zorder=3, label="published mean")
        handles, labels = grid[0, 0].get_legend_handles_labels()
        if handles:
            grid[0, 0].figure.legend(handles[:1], labels[:1], loc="outside lower center")


def draw_boxes(axes: Any, entries: Sequence[tuple[str, str, np.ndarray]]) -> None:
    """Draws a horizontal box for each (label, method's name, values), the first on top."""
    for place, (_, method, values) in enumerate(entries):
        axes.boxplot(
            values,
            positions=[place],
            widths=0.65,
            orientation="horizontal",
            patch_artist=True,
            manage_ticks=False,
            boxprops={"facecolor": _COLOURS.get(method, "white"), "alpha": 0.7},
            medianprops={"color": "black"},
            flierprops={"markersize": 2},
        )
    axes.set_yticks(range(len(entries)), [label for label, _, _ in entries])
    axes.set(xlim=(-0.03, 1.03), ylim=(len(entries) - 0.4, -0.6))
    axes.grid(axis="x", alpha=0.3)


def curves(path: Path, results: Results, sweeps: Mapping[str, Mapping[float, str]]) -> None:
    """Means with standard errors: a row for each sweep, a column for each metric.

    Args:
        path: Of the picture.
        results: To plot.
        sweeps: For each axis label, the setting at each value along that axis.
    """
    with panels(path, len(sweeps), 3, (3.1, 2.2), sharey="row") as grid:
        for (label, points), row in zip(sweeps.items(), grid, strict=True):
            for metric, axes in zip(PAPER_METRICS, row, strict=True):
                for method in results.methods:
                    samples = [results.values(s, method.name, metric) for s in points.values()]
                    colour = _COLOURS.get(method.name, "black")
                    errorbar(axes, list(points), samples, method.title, colour)
                axes.set(xlabel=label, title=tables.METRICS[metric])
                log_ticks(axes, list(points))
        legend = grid[0, 0].get_legend_handles_labels()
        grid[0, 0].figure.legend(*legend, loc="outside lower center", ncols=4)


def errorbar(
    axes: Any, x: Sequence[float], samples: Sequence[np.ndarray], label: str, colour: str
) -> None:
    """Draws a line through the samples' means, with bars of one standard error."""
    means = [sample.mean() if len(sample) else np.nan for sample in samples]
    errors = [np.nan_to_num(tables.standard_error(sample)) for sample in samples]
    axes.errorbar(x, means, errors, label=label, color=colour, marker="o", markersize=3, capsize=2)


def log_ticks(axes: Any, x: Sequence[float]) -> None:
    """Makes the horizontal axis logarithmic, with a tick at each value."""
    axes.set_xscale("log")
    axes.set_xticks(x, [f"{value:g}" for value in x])
    axes.set_xticks([], minor=True)
    axes.grid(alpha=0.3)
