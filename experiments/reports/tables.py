"""Markdown tables of results."""

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from experiments.harness.protocol import Results

METRICS = {
    "accuracy": "Accuracy",
    "sensitivity": "Sensitivity",
    "specificity": "Specificity",
    "auc": "AUC",
    "brier": "Brier score",
}

Published = Mapping[str, Mapping[str, Mapping[str, str]]]  # setting -> metric -> method -> cell


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Lays out a table whose columns line up in a terminal too. Cells stay plain text."""
    cells = [[re.sub(r"([|<\[])", r"\\\1", cell) for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)


def standard_error(values: np.ndarray) -> float:
    """Of the mean; NaN for fewer than two values."""
    return values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan


def mean_and_error(values: np.ndarray) -> str:
    """Formats the mean ± its standard error."""
    if len(values) < 2:
        return f"{values[0]:.3f}" if len(values) else ""
    return f"{values.mean():.3f} ± {standard_error(values):.3f}"


def mean_and_spread(values: np.ndarray) -> str:
    """Formats the mean (and the standard deviation over replications), as in the paper."""
    if len(values) < 2:
        return mean_and_error(values)
    return f"{values.mean():.3f} ({values.std(ddof=1):.3f})"


def by_setting(results: Results, metric: str = "accuracy") -> str:
    """One metric: a row for each setting, a column for each method, and the counts below."""
    rows = [
        [
            setting,
            *(mean_and_error(results.values(setting, m.name, metric)) for m in results.methods),
        ]
        for setting in results.settings
    ]
    counts = [{_count(results, s, m.name) for s in results.settings} for m in results.methods]
    rows.append(["Replications", *(_span(each) for each in counts)])
    return markdown([METRICS.get(metric, metric), *(m.title for m in results.methods)], rows)


def by_metric(results: Results, published: Published | None = None) -> str:
    """A table for each setting, with a row for each metric and any published row beneath it."""
    names = [method.name for method in results.methods]
    tables = []
    for setting in results.settings:
        rows = []
        for metric, title in METRICS.items():
            rows.append(
                [title, *(mean_and_spread(results.values(setting, n, metric)) for n in names)]
            )
            if theirs := (published or {}).get(setting, {}).get(metric):
                rows.append(
                    ["*published*", *(f"*{theirs[n]}*" if n in theirs else "" for n in names)]
                )
        rows.append(["Replications", *(str(_count(results, setting, name)) for name in names)])
        tables.append(markdown([setting, *(method.title for method in results.methods)], rows))
    return "\n\n".join(tables)


def paired(
    results: Results, first: tuple[str, str], second: tuple[str, str], metric: str = "accuracy"
) -> list[str]:
    """Compares two (setting, method) pairs on the replications that both have.

    Returns:
        Cells for the first's mean, the second's, the second's gain, and the count.
    """
    a, b = (
        {r.replication: r.metrics[metric] for r in results.records if r.key[:2] == key}
        for key in (first, second)
    )
    common = sorted(a.keys() & b.keys())
    x, y = (np.array([side[replication] for replication in common], float) for side in (a, b))
    return [*map(mean_and_error, (x, y, y - x)), str(len(common))]


def _count(results: Results, setting: str, method: str) -> int:
    return sum(record.key[:2] == (setting, method) for record in results.records)


def _span(counts: set[int]) -> str:
    return " to ".join(map(str, sorted({min(counts, default=0), max(counts, default=0)})))
