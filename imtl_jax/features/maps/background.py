"""What the subjects' maps share, and the description of how one subject departs from it.

The maps are the modalities of the paper's model. They come here less the mean map, and times the
share of each cell that was seen, so that a hole counts for nothing and its rim for little.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from imtl_jax.compiler.program import program
from imtl_jax.compiler.traces import storable
from imtl_jax.core.api import fit
from imtl_jax.core.layers import Factors, basis_images
from imtl_jax.core.linear import gram_inverse
from imtl_jax.core.numerics import einsum, flat, unit
from imtl_jax.features.maps.patterns import KINDS, SCALES, Maps, channels_of, pool, ways

RANK = 4
_TOL, _MAX_ITER = 1e-3, 30
_CALM = 0.3  # No cell's variance counts as less than this share of the average cell's.
_NOISE = 1e-4  # Nor any map's as less than this. Maps are logarithms, and have no unit.
_REGIONS = {2: 4, 3: 2}  # Of the layout, along an axis, for each D.


@storable
class Background(NamedTuple):
    """Arrays `(channels, c_1, ..., c_D)`, but for the bases."""

    gain: jax.Array  # one over the spread about the mean
    bases: Factors  # D arrays (channels, c_d, R), of the standardised maps
    left_gain: jax.Array  # one over the spread of what the layers leave


@program
def agreement(rough: Maps) -> jax.Array:
    """The mean correlation between two subjects' roughness `(N, M, c_1, ..., c_D)`.

    It is near 0 unless edges lie in the same places. Each modality has its own, `(M,)`.
    """
    values, seen = (x.reshape(*x.shape[:2], -1) for x in rough)
    usual = _mean(values, seen, (0, 2))
    logs = jnp.log1p(3 * values / jnp.where(usual > 0, usual, 1))
    patterns = (logs - _mean(logs, seen, 2)) * seen
    patterns = unit(patterns, 2) * (jnp.abs(patterns).max(2, keepdims=True) > _NOISE)
    count = (patterns**2).sum((0, 2))
    return ((patterns.sum(0) ** 2).sum(1) - count) / jnp.maximum(count * (count - 1), 1)


@program(remember=True)
def fit_background(seed: jax.Array, maps: Maps) -> Background:
    """Learns from `(N, channels, c_1, ..., c_D)`. Subjects with no seen cell change nothing."""
    key, gain = jax.random.key(seed), _gain(*maps)
    standard = maps.values * gain[None]
    # The solver starts at the mean, which is mere rounding here. Signs change no best basis.
    signs = np.resize(np.array([1, -1], np.int8), len(standard)).reshape(-1, *(1,) * gain.ndim)
    layers = fit(
        key, standard * signs, rank=RANK, individual=False, tol=_TOL, max_iter=_MAX_ITER
    ).layers
    left = jax.vmap(_left, (None, 0, 0))(layers.bases, standard, maps.seen)
    return Background(gain, layers.bases, _gain(left, maps.seen))


def describe_maps(background: Background | None, maps: Maps) -> jax.Array:
    """One subject's features `(M, F / M)`, in the order of `feature_names`."""
    modalities = len(maps.values) // channels_of(maps.values.ndim - 1)
    parts = [_layout(maps), *(() if background is None else _oddities(background, maps))]
    return jnp.concatenate([part.reshape(modalities, -1) for part in parts], 1)


def feature_names(cells: Sequence[int], layered: bool) -> list[tuple[str, str]]:
    """The name and group of each of one modality's features, with or without a `Background`."""
    across = [_way_name(way) for way in ways(len(cells))]
    patterns = [f"{s} {kind} across {way}" for s in SCALES for kind in KINDS for way in across]
    edges = [pattern for pattern in patterns if "edges" in pattern]
    regions = ["-".join(str(i + 1) for i in index) for index in np.ndindex(_regions(cells))]
    measures = ("largest excess", "excess at the oddest places") if layered else ()
    return [
        *((f"region {region}'s share of {edge}", "layout") for edge in edges for region in regions),
        *((f"{measure} of {pattern}", "oddities") for measure in measures for pattern in patterns),
    ]


def _layout(maps: Maps) -> jax.Array:
    """Each map of edges in a few regions, against that map's mean."""
    cells = maps.values.shape[1:]
    # Edges and lines take turns.
    values, seen = (x.reshape(-1, 2, len(ways(len(cells))), *cells)[:, 0] for x in maps)
    relative = (values - _mean(values, seen, tuple(range(2, values.ndim)))) * seen
    return pool(relative, _regions(cells))


def _oddities(background: Background, maps: Maps) -> tuple[jax.Array, jax.Array]:  # (channels,)
    """Of what the layers leave: each map's maximum, and its mean where all the maps are oddest."""
    left = _left(background.bases, maps.values * background.gain, maps.seen)
    excess, seen = flat(left * background.left_gain), flat(maps.seen)
    oddness = _mean(excess**2, seen, 0) ** 2
    return excess.max(1), _mean(excess, seen * oddness, 1)[:, 0]


def _way_name(way: np.ndarray) -> str:
    """Such as "y" or "y - x"."""
    axes = zip("zyx"[-len(way) :], way, strict=True)
    return " ".join(f"{'+' if step > 0 else '-'} {axis}" for axis, step in axes if step)[2:]


def _regions(cells: Sequence[int]) -> tuple[int, ...]:
    return tuple(min(count, _REGIONS[len(cells)]) for count in cells)


def _mean(x: jax.Array, weights: jax.Array, axis: int | tuple[int, ...]) -> jax.Array:
    """0 where nothing has weight. The axes are kept."""
    total = weights.sum(axis, keepdims=True)
    return (x * weights).sum(axis, keepdims=True) / jnp.where(total > 1e-15, total, 1)


def _gain(departure: jax.Array, seen: jax.Array) -> jax.Array:  # (N, channels, ...) -> no N
    """One over a spread that is a channel's times a place's, the latter one for each modality.

    A spread for each cell of each channel would fit the training subjects, and every new subject
    would look odder than they do.
    """
    shape = (len(departure), -1, channels_of(departure.ndim - 2), flat(departure[0]).shape[1])
    squares, seen = (departure**2).reshape(shape), seen.reshape(shape)
    of_channel = _mean(squares, seen, (0, 3)) + _NOISE
    of_place = _mean(squares / of_channel, seen, (0, 2))
    ever = seen.max(0, keepdims=True) > 0
    return (ever * jax.lax.rsqrt(of_channel * (of_place + _CALM))).reshape(departure.shape[1:])


def _left(bases: Factors, standard: jax.Array, seen: jax.Array) -> jax.Array:
    """What the layers leave of one subject's maps, with weights fitted to its seen cells."""
    layers = flat(basis_images(bases) * seen[None])
    inverse = gram_inverse(einsum("rp,qp->rq", layers, layers)[None])[0]
    weights = einsum("rq,q->r", inverse, einsum("qp,p->q", layers, standard.ravel()))
    return standard - einsum("r,rp->p", weights, layers).reshape(standard.shape)
