"""Proposition 1: a sufficient condition for the layers to be the only ones that fit."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from imtl_jax.core.individual import IndividualLayers
from imtl_jax.core.layers import Layers, layer_products

_MAX_SUBSETS = 5000
_LEAST_APART = 0.1


class Identifiability(NamedTuple):
    """Proposition 1 for each modality: it holds where `Σ_d k_ranks[m, d] >= needed`."""

    holds: np.ndarray  # (M,) bool. False means "not shown", for the condition is only sufficient.
    k_ranks: np.ndarray  # (M, D)
    needed: int  # 2R + n + D, plus what the subject mode's k-rank falls short of n
    exact: bool  # False where the search was cut short, which makes a k-rank a lower bound.


def identifiability(
    layers: Layers, *, subjects: Sequence[int] = (0, 1), tol: float = 1e-4
) -> Identifiability:
    """Checks Proposition 1 on the bases and the individual layers of n chosen subjects.

    It is Kruskal's condition for those subjects' stacked images. The paper takes the subject mode
    `[weights | identity]` to have k-rank n. Here that is checked too, for with two proportional
    columns of weights, matrices have other decompositions.

    Whatever the k-ranks, it does not hold if the shared layers are nearly collinear, for then the
    least noise turns them into others. For an `Individual` kind only the shared layers are checked.

    A k-rank is the largest k for which every k columns are independent. Finding it is NP-hard, so
    the cost is bounded: one SVD of a `(p_d, R + n)` matrix where all columns are independent, as is
    usual, and never more than 5,000 a matrix. It runs on the host, not under `jit`.

    Args:
        layers: Fitted layers.
        subjects: Indices of two or more different subjects.
        tol: Unit columns count as dependent where their least singular value is below this. The
            default suits layers that are exact but for rounding. Estimated columns are never quite
            dependent: errors of length δ in k unit columns move that value by up to `δ √k`. So for
            a fit, set `tol` above `δ √(R + n)`, with δ from how far fits to resampled data differ.
    """
    chosen, count = list(subjects), len(layers.weights)
    if len(set(chosen)) < max(len(chosen), 2) or not all(0 <= n < count for n in chosen):
        raise ValueError(f"subjects must be two or more different indices below {count}: {chosen}")
    modalities, _, rank = layers.bases[0].shape
    weights, individual = np.asarray(layers.weights), layers.individual
    subject_mode = np.hstack([weights[chosen], np.eye(len(chosen))])
    if isinstance(individual, IndividualLayers):
        chosen, subject_mode, individual = (
            [],
            weights,
            [np.zeros((0, b.shape[1])) for b in layers.bases],
        )
    found = [
        [
            _k_rank(np.hstack([np.asarray(basis)[m], np.asarray(own)[chosen].T]), tol)
            for basis, own in zip(layers.bases, individual, strict=True)
        ]
        for m in range(modalities)
    ]
    k_ranks, exact = np.moveaxis(np.array(found, int), -1, 0)
    subject_rank, subject_exact = _k_rank(subject_mode, tol)
    needed = 2 * (rank + len(chosen)) + len(layers.bases) - subject_rank
    present = (k_ranks.min(axis=1) > 0) & (subject_rank > 0)  # A zero layer could be anything.
    holds = present & (k_ranks.sum(axis=1) >= needed) & _well_apart(layers)
    return Identifiability(holds, k_ranks, needed, bool(exact.all()) and subject_exact)


def _well_apart(layers: Layers) -> bool:
    """Whether no unit combination of the unit layers is shorter than `_LEAST_APART`."""
    gram = layer_products(layers.bases, layers.bases)
    lengths = np.sqrt(np.outer(gram.diagonal(), gram.diagonal()))
    return bool(lengths.all() and np.linalg.eigvalsh(gram / lengths)[0] > _LEAST_APART**2)


def _k_rank(matrix: np.ndarray, tol: float) -> tuple[int, bool]:
    """The k-rank of `(p, columns)`, or a lower bound on it; and whether it is exact."""
    lengths = np.linalg.norm(matrix.astype(np.float64), axis=0)
    if not lengths.all():
        return 0, True
    matrix, columns = matrix / lengths, matrix.shape[1]

    def independent(size: int) -> bool:
        subsets = itertools.combinations(range(columns), size)
        return all(np.linalg.svd(matrix[:, s], compute_uv=False)[-1] > tol for s in subsets)

    budget, top = _MAX_SUBSETS, min(matrix.shape)
    if math.comb(columns, top) <= budget:
        if independent(top):
            return top, True
        budget -= math.comb(columns, top)
        top -= 1
    for size in range(2, top + 1):
        budget -= math.comb(columns, size)
        if budget < 0 or not independent(size):
            return size - 1, budget >= 0
    return top, True
