"""Probabilities for a population in which the classes are rarer or commoner than in training."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def class_shares(prevalence: Any, classes: np.ndarray) -> np.ndarray:  # (K,)
    """From the second of two classes' share, a share for each class, or a dict of them.

    A dict may leave out one class, which takes the rest.
    """
    labels = classes.tolist()
    try:
        if isinstance(prevalence, Mapping):
            given = {str(label): float(share) for label, share in prevalence.items()}
            rest = 1 - sum(given.values())
            shares = np.array([given.pop(str(label), rest) for label in labels])
            if given or len(prevalence) < len(labels) - 1:
                raise ValueError
        else:
            shares = np.array(prevalence, float)
            shares = shares if shares.ndim else np.array([1 - shares, shares])
        if shares.shape == classes.shape and (shares > 0).all() and abs(shares.sum() - 1) < 0.015:
            return shares
    except (TypeError, ValueError):
        pass
    one = f"the share of {labels[1]!r} between 0 and 1, or " if len(labels) == 2 else ""
    raise ValueError(
        f"prevalence must be {one}a positive share for each of {labels} with a sum of 1, not "
        f"{prevalence!r}"
    )
