"""The three variants that the paper's Discussion proposes: a record of how each one differs."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from imtl_jax.core.layers import Factors
from imtl_jax.core.numerics import unit
from imtl_jax.supervised import sdr
from imtl_jax.supervised.filters import PatchFilters, SeparableFilters
from imtl_jax.supervised.model import SupervisedModel, View, map_units, maps

_FILTERS, _WIDTH = 8, 7

Start = tuple[Factors, SeparableFilters | PatchFilters | None]


class Variant(NamedTuple):
    """All that `fit_variant` knows of a variant."""

    # From a key, the unsupervised bases, the subjects as those see them, and their slices (N, H).
    start: Callable[[jax.Array, Factors, View, jax.Array], Start]
    learns: tuple[str, ...]  # The model's fields that training moves, besides the head.
    trade_off: float  # The default weight of the relative reconstruction loss.
    individual: bool = False  # Whether to encode the individual layer, or leave it for the filters.


class Labelled(NamedTuple):
    images: jax.Array  # (N, M, p_1, ..., p_D); or features (N, F), once they can no longer change
    observed: jax.Array | None
    targets: jax.Array  # (N,) class numbers or responses


class SupervisedResult(NamedTuple):
    """What `fit_supervised` returns."""

    model: SupervisedModel  # from the round with the lowest validation loss
    losses: jax.Array  # (rounds + 1,) on the validation subjects, the start's first
    diverged: jax.Array  # () whether training overflowed; the model is from before that


def _spare_layers(key: jax.Array, bases: Factors, first: View, shares: jax.Array) -> Start:
    """A layer too weak to be among the leading ones is out of the gradient's reach.

    Tilting a rank-1 basis towards it gains nothing to first order, so it has to be in the start.
    """
    return sdr.with_sliced_layers(key, bases, first.residual, shares), None


def _sliced_directions(key: jax.Array, bases: Factors, first: View, shares: jax.Array) -> Start:
    """Layers from the slices' means, and filters from their second moments."""
    residual = maps(map_units(first), first)[:, : len(bases[0])]
    return _spare_layers(key, bases, first, shares)[0], sdr.variance_filters(residual, shares)


def _blob_filters(key: jax.Array, bases: Factors, first: View, shares: jax.Array) -> Start:
    """Gaussians of two sizes on each map in turn. A little noise lets them part ways."""
    (modalities, *sizes), dtype = first.images.shape[1:], first.images.dtype
    mixing_key, *tap_keys = jax.random.split(key, 1 + len(sizes))
    index = np.arange(_FILTERS)
    mixing = np.eye(2 * modalities, dtype=dtype)[
        index * max(2 * modalities // _FILTERS, 1) % (2 * modalities)
    ]
    sigmas = np.where((index + index // (2 * modalities)) % 2, 1.5, 0.7)[:, None]

    def jittered(key: jax.Array, rows: np.ndarray) -> jax.Array:
        return unit(rows.astype(dtype) + 0.15 * jax.random.normal(key, rows.shape, dtype), axis=1)

    widths = [min(_WIDTH, size // 2 + 1) for size in sizes]
    offsets = [np.arange(width)[None] - (width - 1) / 2 for width in widths]
    taps = (
        jittered(k, np.exp(-((x / sigmas) ** 2) / 2))
        for k, x in zip(tap_keys, offsets, strict=True)
    )
    return bases, SeparableFilters(jittered(mixing_key, mixing), tuple(taps))


VARIANTS = {
    "joint": Variant(_spare_layers, learns=("bases",), trade_off=10.0, individual=True),
    "sdr": Variant(_sliced_directions, learns=(), trade_off=0.0),
    "hierarchical": Variant(_blob_filters, learns=("bases", "filters"), trade_off=0.0),
}
