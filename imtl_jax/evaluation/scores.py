"""Scores of held-out predictions, with 95% intervals that respect groups."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

_RESAMPLES = 1000
_Z = stats.norm.ppf(0.975)
_GRID = np.linspace(0, 1, 10_001)


class Score(NamedTuple):
    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return " ".join(self.parts())

    def parts(self) -> tuple[str, str]:
        if np.isnan(self.value):
            return "undefined", ""
        value, low, high = (f"{x:.3f}" if abs(x) > 0.01 or not x else f"{x:.2g}" for x in self)
        return value, f"({low} to {high})"


class _Metric(NamedTuple):
    of: Callable[[np.ndarray], float]  # From subjects' indices, which may repeat.
    variance: np.ndarray | None = None  # For independent subjects, at each true value in _GRID.


def classification_scores(
    labels: np.ndarray,  # (N,)
    probabilities: np.ndarray,  # (N, classes), the classes in sorted order
    groups: np.ndarray | None,  # (N,)
    positive: str | int | None,
    calls: np.ndarray | None = None,  # (N,), if they are not the likeliest classes
) -> dict[str, Score]:
    """Accuracy and AUC; for two classes sensitivity and specificity, else balanced accuracy."""
    classes, truth = np.unique(labels, return_inverse=True)
    right = probabilities.argmax(axis=1) == truth if calls is None else calls == labels
    counts = np.bincount(truth)

    def recall(k: int) -> _Metric:
        return _Metric(lambda i: _mean(right[i][truth[i] == k]), _GRID * (1 - _GRID) / counts[k])

    def auc(k: int) -> _Metric:
        variance = _auc_variance(counts[k], len(truth) - counts[k])
        return _Metric(lambda i: _auc(truth[i] == k, probabilities[i, k]), variance)

    def mean_of(metrics: list[_Metric]) -> _Metric:
        variance = np.sum([np.asarray(m.variance) for m in metrics], axis=0) / len(metrics) ** 2
        return _Metric(lambda i: float(np.mean([m.of(i) for m in metrics])), variance)

    metrics = {"accuracy": _Metric(lambda i: _mean(right[i]), _GRID * (1 - _GRID) / len(truth))}
    if len(classes) == 2:
        k = classes.tolist().index(positive)
        metrics |= {"sensitivity": recall(k), "specificity": recall(1 - k), "AUC": auc(k)}
    else:
        metrics["balanced accuracy"] = mean_of([recall(k) for k in range(len(classes))])
        metrics["AUC"] = mean_of([auc(k) for k in range(len(classes))])
    return _with_intervals(metrics, len(truth), groups)


def regression_scores(
    responses: np.ndarray, predictions: np.ndarray, groups: np.ndarray | None
) -> dict[str, Score]:
    errors = predictions - responses

    def explained(i: np.ndarray) -> float:
        varies = np.ptp(responses[i]) > 0
        return 1 - np.mean(errors[i] ** 2) / responses[i].var() if varies else np.nan

    metrics = {
        "R²": _Metric(explained),
        "mean absolute error": _Metric(lambda i: np.abs(errors[i]).mean()),
        "root mean square error": _Metric(lambda i: np.sqrt(np.mean(errors[i] ** 2))),
    }
    return _with_intervals(metrics, len(errors), groups)


def _with_intervals(
    metrics: dict[str, _Metric], subjects: int, groups: np.ndarray | None
) -> dict[str, Score]:
    """Resamples whole groups, and widens the result to the score interval where there is one.

    Alone, the bootstrap would claim certainty for a perfect score on ten subjects.
    """
    everyone, rng = np.arange(subjects), np.random.default_rng(0)
    units = everyone if groups is None else np.unique(groups, return_inverse=True)[1]
    count = units.max() + 1
    draws = np.empty((_RESAMPLES, len(metrics)))
    for draw in draws:
        copies = np.bincount(rng.integers(count, size=count), minlength=count)
        sample = np.repeat(everyone, copies[units])
        draw[:] = [metric.of(sample) for metric in metrics.values()]
    scores = {}
    for (name, metric), values in zip(metrics.items(), draws.T, strict=True):
        value, values = metric.of(everyone), values[~np.isnan(values)]
        ends = [value, *np.percentile(values, [2.5, 97.5])] if len(values) else [value]
        if metric.variance is not None:
            ends.extend(_GRID[(_GRID - value) ** 2 <= _Z**2 * metric.variance])
        scores[name] = Score(float(value), float(min(ends)), float(max(ends)))
    return scores


def _mean(values: np.ndarray) -> float:
    return values.mean() if len(values) else np.nan


def _auc(is_case: np.ndarray, scores: np.ndarray) -> float:
    """The share of case and control pairs in the right order, with ties as halves."""
    cases, controls = scores[is_case], np.sort(scores[~is_case])
    below = np.searchsorted(controls, cases, "left") + np.searchsorted(controls, cases, "right")
    return _mean(below) / (2 * len(controls)) if len(controls) else np.nan


def _auc_variance(cases: int, controls: int) -> np.ndarray:
    """Hanley and McNeil's approximation, made symmetric in the two classes."""
    ties = (1 - _GRID) / (2 - _GRID) + _GRID / (1 + _GRID)
    return _GRID * (1 - _GRID) * (1 + ((cases + controls) / 2 - 1) * ties) / (cases * controls)
