"""Measures of predictions, for many resamplings of the subjects at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

GRID = np.linspace(0, 1, 10_001)


class Metric(NamedTuple):
    of: Callable[[np.ndarray], np.ndarray]  # (B, N) copies of each subject -> (B,), or NaN
    variance: np.ndarray | None = None  # For independent subjects, at each true value in GRID.


class HeldOut(NamedTuple):
    """What some models said of N subjects."""

    predictions: np.ndarray  # (N,) classes or responses
    outputs: np.ndarray  # (N, K) probabilities or other scores by class, or (N, 1) responses

    @classmethod
    def likeliest(cls, outputs: np.ndarray, classes: np.ndarray | None) -> "HeldOut":
        return cls(outputs[:, 0] if classes is None else classes[outputs.argmax(axis=1)], outputs)

    def take(self, rows: np.ndarray) -> "HeldOut":
        return HeldOut(self.predictions[rows], self.outputs[rows])


class Task(NamedTuple):
    classes: np.ndarray | None  # (K,) in sorted order; None for a response
    positive: Any = None  # Of two classes.

    @property
    def headline(self) -> str:
        """The score that comparisons go by."""
        return "R²" if self.classes is None else "AUC"

    @property
    def chance(self) -> float:
        return 0.0 if self.classes is None else 0.5

    def metrics(self, labels: np.ndarray, held_out: HeldOut) -> dict[str, Metric]:
        if self.classes is None:
            return _of_responses(labels, held_out.predictions)
        right, members = held_out.predictions == labels, labels == self.classes[:, None]
        recalls = [_share(right, member) for member in members]
        aucs = list(map(_auc, members, held_out.outputs.T))
        accuracy = {"accuracy": _share(right, np.ones(len(labels), bool))}
        if len(self.classes) > 2:
            return accuracy | {"balanced accuracy": _mean_of(recalls), "AUC": _mean_of(aucs)}
        k = self.classes.tolist().index(self.positive)
        return accuracy | {"sensitivity": recalls[k], "specificity": recalls[1 - k], "AUC": aucs[k]}


def _of_responses(responses: np.ndarray, predictions: np.ndarray) -> dict[str, Metric]:
    errors, centred = predictions - responses, responses - responses.mean()

    def mean(copies: np.ndarray, values: np.ndarray) -> np.ndarray:
        return copies @ values / copies.sum(axis=1)

    def explained(copies: np.ndarray) -> np.ndarray:
        square = mean(copies, centred**2)
        variance = square - mean(copies, centred) ** 2
        return 1 - _ratio(mean(copies, errors**2), variance * (variance > 1e-12 * square))

    return {
        "R²": Metric(explained),
        "mean absolute error": Metric(lambda copies: mean(copies, np.abs(errors))),
        "root mean square error": Metric(lambda copies: np.sqrt(mean(copies, errors**2))),
    }


def _share(right: np.ndarray, among: np.ndarray) -> Metric:
    variance = GRID * (1 - GRID) / max(among.sum(), 1)
    return Metric(lambda copies: _ratio(copies @ (right & among), copies @ among), variance)


def _auc(is_case: np.ndarray, scores: np.ndarray) -> Metric:
    """The share of case and control pairs in the right order, with ties as halves."""
    controls = np.flatnonzero(~is_case)[np.argsort(scores[~is_case])]
    below = np.searchsorted(scores[controls], scores[is_case], "left")
    up_to = np.searchsorted(scores[controls], scores[is_case], "right")

    def of(copies: np.ndarray) -> np.ndarray:
        passed = np.zeros((len(copies), len(controls) + 1))
        np.cumsum(copies[:, controls], axis=1, out=passed[:, 1:])
        cases = copies[:, is_case]
        pairs = np.sum(cases * (passed[:, below] + passed[:, up_to]), axis=1) / 2
        return _ratio(pairs, cases.sum(axis=1) * passed[:, -1])

    # Hanley and McNeil's approximation, made symmetric in the two classes.
    ties = (1 - GRID) / (2 - GRID) + GRID / (1 + GRID)
    pairs = max(len(below) * len(controls), 1)
    return Metric(of, GRID * (1 - GRID) * (1 + (len(scores) / 2 - 1) * ties) / pairs)


def _mean_of(metrics: list[Metric]) -> Metric:
    variance = np.sum([np.asarray(m.variance) for m in metrics], axis=0) / len(metrics) ** 2
    return Metric(lambda copies: np.mean([m.of(copies) for m in metrics], axis=0), variance)


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return above / np.where(below > 0, below, np.nan)
