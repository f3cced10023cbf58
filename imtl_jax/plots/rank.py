"""The plot of a choice of rank."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from imtl_jax.plots.style import BLUE, RED, chart


def rank(choice: Any) -> Figure:
    """The held-out error at each rank of a `choice` by `choose_rank`, with two standard errors."""
    ranks, errors = np.asarray(choice.ranks), np.asarray(choice.errors)
    figure, axes = chart(xlabel="rank", ylabel="mean squared error of a held-out pixel")
    axes.errorbar(ranks, errors, 2 * np.asarray(choice.standard_errors), color=BLUE, marker=".")
    chosen = errors[ranks == choice.rank]
    axes.plot(choice.rank, chosen, "o", color=RED, zorder=3, label=f"chosen: {choice.rank}")
    if errors.max() > 10 * errors.min() > 0:
        axes.set_yscale("log", nonpositive="clip")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.legend(frameon=False, fontsize=9)
    return figure
