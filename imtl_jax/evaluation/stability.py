"""`stability`: whether the shared layers come out the same from other seeds and other subjects."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from imtl_jax.core.api import CANCELLING, fit
from imtl_jax.core.checks import check_count
from imtl_jax.core.layers import Factors, Layers, layer_products

_MATCHED = 0.9


class Stability(NamedTuple):
    """How K refits agree with the fit of all the subjects. Printing it gives a table."""

    layers: Layers  # Of that fit.
    by_seed: np.ndarray  # (K, R) each layer's absolute cosine with its match, from another start
    by_subjects: np.ndarray  # (K, R) the same, from another start and resampled subjects
    span_by_seed: np.ndarray  # (K,) the share of the layers' span that lies in the refit's
    span_by_subjects: np.ndarray  # (K,)

    @property
    def replicates(self) -> np.ndarray:
        """`(R,)`: whether a layer's median cosine is above 0.9 in both kinds of refit."""
        return (np.median([self.by_seed, self.by_subjects], axis=1) > _MATCHED).all(axis=0)

    def __repr__(self) -> str:
        medians = np.median([self.by_seed, self.by_subjects], axis=1).T
        rows = {f"layer {r + 1}": each for r, each in enumerate(medians)}
        rows["span"] = np.median([self.span_by_seed, self.span_by_subjects], axis=1)
        return "\n".join(
            [
                f"{self.replicates.sum()} of {len(medians)} layers replicate. Medians of "
                f"{len(self.by_seed)} refits, where 1 is full agreement:",
                f"{'':9} other seed  other subjects",
                *(f"{name:9} {a:10.2f}  {b:14.2f}" for name, (a, b) in rows.items()),
            ]
        )


def stability(
    key: jax.Array,
    images: ArrayLike,
    *,
    observed: ArrayLike | None = None,
    repeats: int = 5,
    **options: Any,
) -> Stability:
    """Refits from other seeds, and on subjects drawn with replacement, and matches the layers.

    Read meaning only into layers that replicate. Their span can replicate where they do not.

    Args:
        key: Seeds the starts and the draws. The fit of all the subjects is that of `fit(key, ...)`.
        images: As in `fit`.
        observed: As in `fit`.
        repeats: How many refits of each kind.
        options: Others of `fit`, such as `rank` and `individual`.

    Returns:
        The cosines `by_seed` and `by_subjects` `(repeats, R)`, the shares `span_by_seed` and
        `span_by_subjects` `(repeats,)`, whether each layer `replicates`, and the `layers`.
    """
    if options.get("init") is not None:
        raise ValueError("stability draws its own starts, so it takes no init")
    keys = jax.random.split(key, (3, check_count("repeats", repeats)))
    layers = fit(key, images, observed=observed, **options).layers
    pixels, mask = np.asarray(images), None if observed is None else np.asarray(observed)

    def refit(key: jax.Array, rows: Any) -> tuple[np.ndarray, float]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", CANCELLING[:30])  # The first fit has said so.
            found = fit(key, pixels[rows], observed=None if mask is None else mask[rows], **options)
        return _agreement(layers.bases, found.layers.bases)

    count = len(pixels)
    draws = (np.asarray(jax.random.randint(each, (count,), 0, count)) for each in keys[2])
    seeds = zip(*(refit(each, slice(None)) for each in keys[0]), strict=True)
    subjects = zip(*map(refit, keys[1], draws), strict=True)
    (by_seed, seed_span), (by_subjects, subject_span) = (
        map(np.array, seeds),
        map(np.array, subjects),
    )
    return Stability(layers, by_seed, by_subjects, seed_span, subject_span)


def _agreement(first: Factors, second: Factors) -> tuple[np.ndarray, float]:
    """The cosines `(R,)` of the best one-to-one match, and the mean squared cosine of the spans."""
    own, other, across = (
        layer_products(*pair) for pair in ((first, first), (second, second), (first, second))
    )
    lengths = np.sqrt(np.outer(own.diagonal(), other.diagonal()))
    cosines = np.abs(across) / np.where(lengths > 0, lengths, np.inf)
    inside = np.trace(np.linalg.pinv(own, 1e-10) @ across @ np.linalg.pinv(other, 1e-10) @ across.T)
    dimensions = max(np.linalg.matrix_rank(own, rtol=1e-10), 1)
    return cosines[linear_sum_assignment(cosines, maximize=True)], float(inside / dimensions)
