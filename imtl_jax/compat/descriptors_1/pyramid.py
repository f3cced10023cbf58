"""One subject's maps at doubling scales, their derivatives, and averages over them.

Maps are `(channels, p_1, ..., p_D)`. The filter is the cubic B-spline of the à trous wavelet
transform. The levels are then laid end to end along one axis of Q samples, so that each measure
is one operation for all the scales: that compiles much faster than a loop over them.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from imtl_jax.core.numerics import einsum, flat

SCALES = (1, 2, 4, 8)  # The smoothing of each level: about its standard deviation in pixels.
_SPLINE = np.array([1, 4, 6, 4, 1]) / 16
_BLOCK = 256  # Longer axes are filtered in pieces, which keeps the cost linear in the pixels.


class Region(NamedTuple):
    """The samples that count, and by how much. All that forgets location happens here."""

    weights: tuple[jax.Array, ...]  # for each of S levels (channels or 1, samples), not all zero

    def mean(self, maps: jax.Array) -> jax.Array:
        """Weighted means: `(..., channels, Q)` -> `(..., S, channels)`."""
        shares = [w / w.sum(1, keepdims=True) for w in self.weights]
        blocks = jax.vmap(jax.scipy.linalg.block_diag)(*shares)  # (channels or 1, S, Q)
        if len(blocks) == 1:
            return einsum("...cq,sq->...cs", maps, blocks[0]).swapaxes(-1, -2)
        return einsum("...cq,csq->...sc", maps, blocks)

    def highest(self, maps: jax.Array) -> jax.Array:
        """Maxima over the samples of positive weight, with the shapes of `mean`.

        For the sake of evidence, a maximum's derivative in its own sample's log weight is itself.
        """
        weights = jnp.broadcast_to(jnp.concatenate(self.weights, 1), maps.shape)
        counts = weights > 0
        one = weights / jax.lax.stop_gradient(jnp.where(counts, weights, 1))
        parts = self.split(jnp.where(counts, maps * one, -jnp.inf))
        return jnp.stack([part.max(-1) for part in parts], -2)

    def split(self, maps: jax.Array) -> list[jax.Array]:
        """Each level's part of `(..., Q)`."""
        return jnp.split(maps, np.cumsum([w.shape[1] for w in self.weights])[:-1], -1)

    def level(self, index: int) -> "Region":
        """The region of one level."""
        return Region((self.weights[index],))

    def joint(self) -> "Region":
        """One region for maps that mix the channels."""
        return Region(tuple(w.mean(0, keepdims=True) for w in self.weights))


class Pyramid(NamedTuple):
    """Maps `(channels, Q)`. Only the gradient depends on how the image is turned."""

    smooth: jax.Array
    detail: jax.Array  # what the level's smoothing took away
    gradient: jax.Array  # (D, channels, Q)
    bulge: jax.Array  # minus the Hessian's mean eigenvalue: positive on a bright spot
    stretch: jax.Array  # the squared spread of its eigenvalues: 0 on a round spot

    @property
    def slope(self) -> jax.Array:
        """The squared length of the gradient."""
        return sum((along**2 for along in self.gradient), jnp.zeros((), self.gradient.dtype))


def per_channel(values: jax.Array, maps: jax.Array) -> jax.Array:
    """Shapes `(channels,)` to broadcast against `maps`."""
    return values.reshape(-1, *(1,) * (maps.ndim - 1))


def blur(maps: jax.Array, step: int = 1, margin: int = 0) -> jax.Array:
    """Smooths by a standard deviation of `step` pixels, mirroring at the borders.

    The result reaches `margin` pixels beyond each border.
    """
    for _ in range(maps.ndim - 1):  # Each pass filters the first spatial axis and puts it last.
        size = maps.shape[1]
        mirrored = np.pad(np.arange(size), 2 * step + margin, "symmetric")
        taps = mirrored[np.arange(size + 2 * margin)[:, None] + step * np.arange(len(_SPLINE))]
        pieces = []
        for block in np.array_split(taps, -(-len(taps) // _BLOCK)):
            low, high = block.min(), block.max() + 1
            matrix = np.zeros((high - low, len(block)), maps.dtype)
            np.add.at(matrix, (block - low, np.arange(len(block))[:, None]), _SPLINE)
            pieces.append(einsum("ci...,ij->c...j", maps[:, low:high], matrix))
        maps = jnp.concatenate(pieces, -1)
    return maps


def build(maps: jax.Array, weights: jax.Array) -> tuple[Pyramid, Region]:
    """A level for each of `SCALES`, with samples half a scale apart but at least one pixel."""
    every_other = (slice(None), *(slice(None, None, 2),) * (maps.ndim - 1))
    levels, regions = [], []
    for scale in SCALES:
        if scale > 2:
            maps, weights = maps[every_other], blur(weights)[every_other]
        step = min(scale, 2)
        smooth, *derivatives = _geometry(blur(maps, step, margin=1), step)
        levels.append(
            [
                x.reshape(*x.shape[: 1 - maps.ndim], -1)
                for x in (smooth, maps - smooth, *derivatives)
            ]
        )
        regions.append(flat(weights))
        maps = smooth
    pyramid = Pyramid(*(jnp.concatenate(parts, -1) for parts in zip(*levels, strict=True)))
    return pyramid, Region(tuple(regions))


def fill_holes(maps: jax.Array, observed: jax.Array) -> jax.Array:
    """Gives hidden pixels the mean of the nearest seen ones, so that a hole has no sharp edge."""
    both = jnp.concatenate([jnp.where(observed, maps, 0), observed.astype(maps.dtype)])
    near = blur(both)
    everywhere = per_channel(flat(both).mean(1), both)
    total, count = jnp.split(near + 1e-2 * blur(near, 2) + 1e-4 * everywhere, 2)
    return jnp.where(observed, maps, total / jnp.where(count > 0, count, 1))


def _geometry(padded: jax.Array, unit: int) -> Sequence[jax.Array]:
    """Smooth, gradient, bulge and stretch of maps with a margin of 1, by central differences."""
    axes = range(1, padded.ndim)

    def at(steps: dict[int, int]) -> jax.Array:
        window = (slice(1 + steps.get(a, 0), padded.shape[a] - 1 + steps.get(a, 0)) for a in axes)
        return padded[:, *window]

    first = [(at({a: 1}) - at({a: -1})) * (unit / 2) for a in axes]
    second = [(at({a: 1}) + at({a: -1}) - 2 * at({})) * unit**2 for a in axes]
    mixed = [
        (at({a: 1, b: 1}) + at({a: -1, b: -1}) - at({a: 1, b: -1}) - at({a: -1, b: 1}))
        * (unit**2 / 4)
        for a, b in itertools.combinations(axes, 2)
    ]
    zero, order = jnp.zeros((), padded.dtype), len(axes)
    mean = sum(second, zero) / order
    spread = sum(((h - mean) ** 2 for h in second), zero) + 2 * sum(h * h for h in mixed)
    # With this factor no eigenvalue lies further than √stretch from their mean (Samuelson).
    return at({}), jnp.stack(first), -mean, spread * ((order - 1) / order)
