"""The report's held-out examples: which to show, and what spoke for each call."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from imtl_jax.estimators.base import model_of
from imtl_jax.evaluation.held_out import within_folds
from imtl_jax.evaluation.result import Evaluation
from imtl_jax.model.explaining import portray
from imtl_jax.plots.images import portrait
from imtl_jax.study.record import Study

_NAMED = 4  # Images of a bag, at most.


class Example(NamedTuple):
    name: str
    truth: str
    prediction: str
    figure: Figure
    size: int  # Of its bag.
    shares: list[tuple[str, float]]  # Of the bag's most telling images; negative against the call.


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


def example(result: Evaluation, study: Study, n: int) -> Example:
    """The image in row `n`, or the one of its bag that spoke most for the call."""
    model, label, call = result.models[result.folds[n]], result.labels[n], result.predictions[n]
    model.set_params(devices=None)  # The other processes, if there are any, take no part in this.
    bag = study.take(
        np.array([n]) if study.bags is None else np.flatnonzero(study.bags == study.bags[n])
    )
    if result.probabilities is None:
        truth, prediction = f"{label:.4g}", f"{call:.4g}"
    else:
        truth, prediction = (
            str(label),
            f"{call}, with probability {result.probabilities[n].max():.2f}",
        )
    with within_folds():
        found = portray(model_of(model), bag)
    figure, names = portrait(model, found, result.positive), bag.images.names.tolist()
    if study.bags is None:
        return Example(names[0], truth, prediction, figure, 1, [])
    shares = found.parts / (np.abs(found.parts).sum() or 1)
    others = [k for k in np.argsort(-np.abs(shares), kind="stable") if k != found.row]
    named = [(names[k], float(shares[k])) for k in [found.row, *others][:_NAMED]]
    return Example(str(study.bags[n]), truth, prediction, figure, len(bag), named)
