"""Maps of local patterns: how much of each kind of edge and line lies in each cell of a grid.

Arrays end in D spatial axes. A large image is first shrunk, so all later work is bounded.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from imtl_jax.compiler.traces import storable
from imtl_jax.core.numerics import einsum

SCALES = ("fine", "coarse")  # Each has half the samples of the last along every axis.
KINDS = ("rising edges", "bright lines", "falling edges", "dark lines")

_MOST_PIXELS = 2**14  # Of one modality, after shrinking.
_THINNEST = 8  # Shrinking leaves at least this many samples along an axis that had them.
_CELL = 4  # The least side of a cell, in samples.
_MOST_CELLS = {2: 12, 3: 6}  # Along an axis, for each D.
_STRONG = 2.0  # In usual steps between neighbours. Stronger responses count little more.
_FAINT = 0.04  # Added before the logarithm, so that empty cells are alike.
_COVERED = 0.25  # The share of a cell that must be seen.


class Picture(NamedTuple):
    """Shrunken images `(..., q_1, ..., q_D)`."""

    values: jax.Array  # 0 where not seen
    seen: jax.Array | None  # 1 or 0; None if all is


@storable
class Maps(NamedTuple):
    """Each `(..., channels, c_1, ..., c_D)`, in the order of modalities, scales, kinds, ways."""

    values: jax.Array
    seen: jax.Array  # the share of the cell, or 0 where that is too small


def ways(order: int) -> np.ndarray:  # (W, D)
    """The directions across which patterns vary: the axes, and the diagonals of each pair."""
    steps = [s for s in itertools.product((0, 1, -1), repeat=order) if s > (0,) * order]
    return np.array([step for step in steps if np.count_nonzero(step) <= 2])


def channels_of(order: int) -> int:
    """How many maps a modality has."""
    return len(SCALES) * len(KINDS) * len(ways(order))


def block_of(shape: Sequence[int]) -> tuple[int, ...]:
    """How many pixels along each axis make one sample."""
    for side in itertools.count(1):
        block = tuple(min(side, max(p // _THINNEST, 1)) for p in shape)
        if math.prod(shape) <= _MOST_PIXELS * math.prod(block):
            break
    return block


def cells_of(shape: Sequence[int]) -> tuple[int, ...]:
    """The maps' grid, for images or volumes of this shape."""
    samples = (p // side for p, side in zip(shape, block_of(shape), strict=True))
    return tuple(min(max(q // _CELL, 1), _MOST_CELLS[len(shape)]) for q in samples)


def shrink(images: jax.Array, observed: jax.Array | None) -> Picture:
    """Averages the seen pixels of each block of images `(n, M, p_1, ..., p_D)`."""
    block = block_of(images.shape[2:])
    if observed is None:
        return _shrunk(Picture(images, None), block)
    seen = observed.reshape(observed.shape + (1,) * (images.ndim - observed.ndim))
    seen = jnp.broadcast_to(seen, images.shape)
    return _shrunk(Picture(jnp.where(seen, images, 0), seen.astype(images.dtype)), block)


def enlarge(samples: jax.Array, shape: Sequence[int]) -> jax.Array:
    """Shares each sample of `(n, q_1, ..., q_D)` among the pixels that `shrink` made it from."""
    block = block_of(shape)
    for axis, side in enumerate(block, 1):
        samples = jnp.repeat(samples, side, axis)
    rest = [(0, p - q) for p, q in zip((len(samples), *shape), samples.shape, strict=True)]
    return jnp.pad(samples, rest) / math.prod(block)


def pool(x: jax.Array, cells: Sequence[int]) -> jax.Array:
    """The means over equal cells of the last D axes. A sample on a border is divided."""
    first = x.ndim - len(cells)
    for count in reversed(cells):  # Each pass pools the last axis, and puts it first of the D.
        borders, starts = np.linspace(0, x.shape[-1], count + 1), np.arange(x.shape[-1])[:, None]
        shares = np.diff((borders - starts).clip(0, 1), axis=1) * count / x.shape[-1]
        x = jnp.moveaxis(einsum("...p,pc->...c", x, shares.astype(x.dtype)), -1, first)
    return x


def roughness(picture: Picture, cells: Sequence[int]) -> Maps:
    """The mean step between neighbours in each cell of each modality. It is cheap to measure."""
    # From each sample, one step along each axis in turn.
    path = _shifted(picture.values, np.tri(len(cells) + 1, k=-1, dtype=int)[:, :-1])
    first, *others = (jnp.abs(a - b) for a, b in itertools.pairwise(path))
    return _averaged(sum(others, first) / len(cells), _whole(picture.seen, len(cells)), cells)


def pattern_maps(picture: Picture, cells: Sequence[int], emphasis: jax.Array | None = None) -> Maps:
    """One subject's maps, as logarithms.

    Args:
        picture: `(M, q_1, ..., q_D)`, in units of each modality's usual step between neighbours.
        cells: The grid.
        emphasis: `(q_1, ..., q_D)`, which multiplies each sample's responses.
    """
    order, levels = len(cells), []
    offsets = _offsets(order)
    for level in range(len(SCALES)):
        if level:
            half = tuple(min(q, 2) for q in picture.values.shape[1:])
            picture = _shrunk(picture, half)
            emphasis = None if emphasis is None else _block_means(emphasis, half)
        patches = jnp.stack(_shifted(picture.values, offsets))
        responses = einsum("ko,o...->k...", _filters(order).astype(patches.dtype), patches)
        responses *= jax.lax.rsqrt((responses**2).mean(0, keepdims=True) + _STRONG**2)
        rectified = jax.nn.relu(jnp.concatenate([responses, -responses]))
        if emphasis is not None:
            rectified *= emphasis[None, None]
        whole = _whole(picture.seen, order)
        levels.append(_averaged(rectified, None if whole is None else whole[None], cells))
    values, seen = (
        jnp.concatenate(parts).swapaxes(0, 1).reshape(-1, *cells)
        for parts in zip(*levels, strict=True)
    )
    return Maps(jnp.log(values + _FAINT), seen)


def _offsets(order: int) -> np.ndarray:  # (3^D, D)
    return np.array(list(itertools.product((-1, 0, 1), repeat=order)))


def _filters(order: int) -> np.ndarray:  # (2W, 3^D)
    """An edge across each way and then a line across each, with mean 0 and length 1."""
    along = ways(order) @ _offsets(order).T
    filters = np.concatenate([np.sign(along), along == 0]).astype(float)
    filters -= filters.mean(1, keepdims=True)
    return filters / np.linalg.norm(filters, axis=1, keepdims=True)


def _shifted(x: jax.Array, offsets: np.ndarray) -> list[jax.Array]:
    """Each sample's neighbour at each offset of at most 1. The border repeats."""
    order = offsets.shape[1]
    padded = jnp.pad(x, [(0, 0)] * (x.ndim - order) + [(1, 1)] * order, "symmetric")
    return [
        padded[..., *(slice(1 + o, 1 + o + q) for o, q in zip(each, x.shape[-order:], strict=True))]
        for each in offsets
    ]


def _whole(seen: jax.Array | None, order: int) -> jax.Array | None:
    """The samples whose neighbours are all seen too: the rim of a hole is no edge."""
    if seen is None:
        return None
    window = (1,) * (seen.ndim - order) + (3,) * order
    return jax.lax.reduce_window(seen, np.inf, jax.lax.min, window, (1,) * seen.ndim, "SAME")


def _averaged(x: jax.Array, seen: jax.Array | None, cells: Sequence[int]) -> Maps:
    if seen is None:
        means = pool(x, cells)
        return Maps(means, jnp.ones_like(means))
    cover = pool(seen, cells)
    means = pool(x * seen, cells) / jnp.maximum(cover, _COVERED)
    return Maps(means, jnp.broadcast_to(cover * (cover >= _COVERED), means.shape))


def _shrunk(picture: Picture, block: Sequence[int]) -> Picture:
    values = _block_means(picture.values, block)
    if picture.seen is None:
        return Picture(values, None)
    cover = _block_means(picture.seen, block)
    return Picture(values / jnp.where(cover > 0, cover, 1), (cover > 0).astype(values.dtype))


def _block_means(x: jax.Array, block: Sequence[int]) -> jax.Array:
    """What is left over at the end of an axis, less than a block, is dropped."""
    for axis, side in enumerate(block, x.ndim - len(block)):
        end = x.shape[axis] // side * side
        first, *others = (jax.lax.slice_in_dim(x, k, end, side, axis) for k in range(side))
        x = sum(others, first)
    return x / math.prod(block)
