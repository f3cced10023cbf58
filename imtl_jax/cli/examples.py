"""The report's held-out examples: which to show, and what spoke for each call."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from imtl_jax.data.studies.dataset import Dataset
from imtl_jax.evaluation.held_out import within_folds
from imtl_jax.evaluation.result import Evaluation
from imtl_jax.plots.images import layered

_VOICES = 4  # Images of a bag that are named.


class Example(NamedTuple):
    name: str
    truth: str
    prediction: str
    figure: Figure
    size: int  # Of its bag.
    voices: list[tuple[str, float]]  # The bag's weightiest images: their shares, if against below 0


def choose_examples(result: Evaluation, most: int) -> tuple[list[int], list[int]]:
    """The surest success of each class (or half of the responses), and the worst mistakes."""
    rows = result.subjects
    labels, predictions = result.labels[rows], result.predictions[rows]
    if result.classes is None or result.probabilities is None:
        kinds, loss = labels > np.median(labels), np.abs(predictions - labels)
        wrong = loss > np.median(loss)
    else:
        kinds = np.searchsorted(result.classes, labels)
        loss, wrong = -result.probabilities[rows, kinds], predictions != labels
    order = np.argsort(loss, kind="stable")
    right = order[~wrong[order]]
    firsts = np.unique(kinds[right], return_index=True)[1]
    return rows[right[firsts][:most]].tolist(), rows[order[wrong[order]][::-1][:most]].tolist()


def example(result: Evaluation, dataset: Dataset, n: int, tiled: bool) -> Example:
    """The image in row `n`, or the one of its bag that spoke most for the call."""
    model, label, call = result.models[result.folds[n]], result.labels[n], result.predictions[n]
    model.set_params(devices=None)  # The other processes, if there are any, take no part in this.
    rows = (
        np.array([n]) if dataset.bags is None else np.flatnonzero(dataset.bags == dataset.bags[n])
    )
    bag = dataset.subset(rows)
    own, names = bag.own_grids(), _names(dataset, rows, tiled)
    if result.probabilities is None:
        truth, prediction = f"{label:.4g}", f"{call:.4g}"
    else:
        truth, prediction = (
            str(label),
            f"{call}, with probability {result.probabilities[n].max():.2f}",
        )
    with within_folds():
        traced = model._trace(model._see(own, None, None, bag.bags, bag.covariates))
        parts = np.zeros(1) if traced[-1] is None else traced[-1]
        parts = parts * (np.sign(parts.sum()) if result.classes is None else _sign(model, call))
        shown = np.array([parts.argmax()])  # Only its map is made: a bag may be a whole slide.
        one, trace = own.take(shown), (None if each is None else each[shown] for each in traced)
        [evidence] = model._maps(model._new(one, None, None), *trace)
        figure = _draw(model, one, _sign(model, result.positive) * evidence)
    if dataset.bags is None:
        return Example(names[0], truth, prediction, figure, 1, [])
    shares = parts / (np.abs(parts).sum() or 1)
    others = [k for k in np.argsort(-np.abs(shares), kind="stable") if k not in shown]
    voices = [(names[k], float(shares[k])) for k in [*shown, *others][:_VOICES]]
    return Example(str(dataset.bags[n]), truth, prediction, figure, len(rows), voices)


def _sign(model: Any, towards: Any) -> int:
    """Of two classes, evidence is for the second."""
    classes = list(getattr(model, "classes_", []))
    return -1 if len(classes) == 2 and towards == classes[0] else 1


def _names(dataset: Dataset, rows: np.ndarray, tiled: bool) -> list[str]:
    if not tiled:
        return [str(path) for path in dataset.paths[rows]]
    numbers = rows - np.searchsorted(dataset.sources, dataset.sources[rows]) + 1
    return [f"tile {k} of {path}" for k, path in zip(numbers, dataset.paths[rows], strict=True)]


def _draw(model: Any, own: Any, evidence: np.ndarray) -> Figure:
    as_image = np.broadcast_to(evidence, (own.present.shape[1], *evidence.shape))
    changes = {"rows": np.zeros(1, int), "present": np.ones_like(own.present), "masks": None}
    moved = model._on_grid(dataclasses.replace(own, images=[as_image], **changes))[0, 0]
    return layered(model, model._on_grid(own)[0], model.encode(own), moved, evidence.shape)
