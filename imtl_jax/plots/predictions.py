"""Plots of predictions against the truth. Give them held-out subjects."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from sklearn import metrics

from imtl_jax.plots.style import BLUE, GREY, INK, chart, plain


def roc(
    labels: ArrayLike, probabilities: ArrayLike, classes: Sequence, *, positive: object = None
) -> Figure:
    """The ROC curve of the positive class, or of each of three or more classes against the rest.

    Args:
        labels: (N,) true classes.
        probabilities: (N, classes), from `predict_proba`.
        classes: The model's `classes_`.
        positive: Of two classes, the one to detect. By default, the second.
    """
    labels, probabilities, names = np.asarray(labels), np.asarray(probabilities), list(classes)
    shown = names if len(names) > 2 else [names[1] if positive is None else positive]
    figure, axes = chart(3.7, xlabel="1 − specificity", ylabel="sensitivity", aspect="equal")
    axes.plot([0, 1], [0, 1], color=GREY, linestyle=":", linewidth=1)
    curves, titles = [], []
    for name in shown:
        false, true, _ = metrics.roc_curve(labels == name, probabilities[:, names.index(name)])
        curves += axes.plot(false, true, color=BLUE if len(shown) == 1 else None, linewidth=2)
        titles.append(f"{plain(name, 20)} (AUC {metrics.auc(false, true):.3f})")
    axes.legend(curves, titles, loc="lower right", frameon=False, fontsize=9)
    return figure


def calibration(
    labels: ArrayLike,
    probabilities: ArrayLike,
    classes: Sequence,
    *,
    positive: object = None,
    shares: ArrayLike | None = None,
) -> Figure:
    """How often predictions come true, against their probability, in bins of like size.

    The bars are 95% intervals for independent subjects.

    Args:
        labels: (N,) true classes.
        probabilities: (N, classes), from `predict_proba`.
        classes: The model's `classes_`.
        positive: Of two classes, the one to show; by default the second. Of more, the likeliest is.
        shares: (classes,) in the population that the probabilities are for. Subjects are weighted
            to match it. By default they count equally.
    """
    probabilities, names = np.asarray(probabilities), list(classes)
    members = np.asarray(labels)[:, None] == np.asarray(classes)
    weights = np.ones(len(members))
    if shares is not None:
        weights = members @ (np.asarray(shares) / members.sum(axis=0).clip(1))
    shown, what = probabilities.argmax(axis=1), "the predicted class"
    if len(names) == 2:
        shown[:] = 1 if positive is None else names.index(positive)
        what = plain(names[shown[0]], 24)
    said, true = (a[np.arange(len(shown)), shown] for a in (probabilities, members))
    count = int(np.clip(np.sqrt(len(said) / 3), 2, 10))
    bins = np.searchsorted(np.quantile(said, np.arange(1, count) / count), said)
    each = (bins == np.unique(bins)[:, None]) * weights
    x, y = (each @ a / each.sum(axis=1) for a in (said, true))
    noise = 1.96**2 * (each**2).sum(axis=1) / each.sum(axis=1) ** 2  # For Wilson's interval.
    reach = np.sqrt(noise * y * (1 - y).clip(0) + noise**2 / 4)
    figure, axes = chart(
        3.7, xlabel=f"probability of {what}", ylabel="how often it was true", aspect="equal"
    )
    axes.plot([0, 1], [0, 1], color=GREY, linestyle=":", linewidth=1)
    low, high = ((y + noise / 2 + side) / (1 + noise) for side in (-reach, reach))
    axes.vlines(x, low, high, color=BLUE, alpha=0.4)
    axes.plot(x, y, "o-", color=BLUE, linewidth=1.5, markersize=5)
    return figure


def confusion(labels: ArrayLike, predictions: ArrayLike) -> Figure:
    """Counts of true `labels` against `predictions`, shaded by their share of the true class."""
    classes = np.union1d(labels, predictions)
    counts = metrics.confusion_matrix(labels, predictions, labels=classes)
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    figure, axes = chart(3.7 if len(classes) < 5 else 4.6, xlabel="predicted", ylabel="true")
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1.1, interpolation="none")
    names, crowded = [plain(name, 18) for name in classes], len(classes) > 2
    turned: dict = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
    axes.set_xticks(range(len(names)), names, **turned if crowded else {})
    axes.set_yticks(range(len(names)), names)
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    for (row, column), count in np.ndenumerate(counts):
        colour, size = "white" if shares[row, column] > 0.6 else INK, max(6, 16 - len(classes))
        axes.text(column, row, str(count), ha="center", va="center", color=colour, fontsize=size)
    return figure


def predicted(responses: ArrayLike, predictions: ArrayLike) -> Figure:
    """A regression's `predictions` against the true `responses`."""
    figure, axes = chart(xlabel="true", ylabel="predicted")
    axes.scatter(responses, predictions, s=18, color=BLUE, alpha=0.65, linewidths=0)
    middle = float(np.mean(np.asarray(responses)))
    axes.axline((middle, middle), slope=1, color=GREY, linestyle=":", linewidth=1)
    return figure
