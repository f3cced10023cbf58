"""One program for an image of any size: a pyramid, visited a tile at a time.

Each level is the one before, smoothed and halved. All levels lie in one array, the atlas. One loop
reads a tile from it, smooths it, hands it to the caller, and writes its half into the next level.
So the work on a tile stays in the processor's cache and is compiled once, however many levels
there are. A tile is laid out in one row, halo and all, so that a step along any axis is a shift,
and every loop is a long one.

Every sample has a weight, which is 0 beyond the border as it is under a mask, and smoothing is a
weighted mean. So padding is treated just like the absence of an image, and costs next to nothing.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from imtl_jax.core.numerics import einsum, flat

_HALO = 3  # Two samples for the smoothing, and one for the derivatives.
_TILE_VALUES = 2**14  # In all the channels of a tile; more would leave the cache.
_TILE_COST = 1500  # The fixed cost of a visit, in values.


class Tiling(NamedTuple):
    """Where each of T tiles lies. A row has n samples; those of the halo have no weight."""

    tile: tuple[int, ...]  # (D,) its sides, which are even
    atlas: tuple[int, ...]  # (D,)
    counts: np.ndarray  # (L, D) tiles along each axis of each level
    level: np.ndarray  # (T,)
    corner: np.ndarray  # (T, D) within its level
    source: np.ndarray  # (T, D) in the atlas, of the tile with its halo
    target: np.ndarray  # (T, D) in the atlas, of its half

    @property
    def row(self) -> tuple[int, ...]:
        """The shape that a tile's row stands for. The tile fills the start of each axis."""
        return (self.tile[0], *(side + 2 * _HALO for side in self.tile[1:]))

    @property
    def strides(self) -> tuple[int, ...]:
        """The shift in a row for a step along each axis."""
        return tuple(math.prod(self.row[d + 1 :]) for d in range(len(self.tile)))


class Tile(NamedTuple):
    """What a visit sees. The maps have a margin of one step, which `shifted` takes off."""

    sharp: jax.Array  # (M, more than n); equal to `smooth` where the weight is 0
    smooth: jax.Array
    weights: jax.Array  # (M or 1, n), the share of each sample that was observed
    place: list[jax.Array]  # D of (1, n), in pixels from the image's corner


@functools.lru_cache(32)
def plan_tiles(shape: tuple[int, ...], channels: int, levels: int) -> Tiling:
    """The cheapest tiling of `levels` levels of an image `(channels, *shape)`."""
    sizes = -(-np.array(shape) // 2 ** np.arange(levels + 1)[:, None])

    def values(tile: np.ndarray) -> int:
        return channels * tile[0] * (tile[1:] + 2 * _HALO).prod()

    def cost(tile: np.ndarray) -> float:
        return (-(-sizes[:-1] // tile)).prod(1).sum() * (values(tile) + _TILE_COST)

    sides = range(8, 130, 4)
    even = {side: 2 * -(-sizes[0] // (2 * -(-sizes[0] // side))) for side in sides}
    shapes = [np.r_[even[first][0], even[other][1:]] for first in sides for other in sides]
    tile = min([tile for tile in shapes if values(tile) <= _TILE_VALUES] or shapes[:1], key=cost)
    counts = -(-sizes // tile)
    origins, atlas = _pack(counts * tile + _HALO)
    level = np.repeat(np.arange(levels), counts[:-1].prod(1))
    corner = tile * np.array([index for count in counts[:-1] for index in np.ndindex(*count)])
    return Tiling(
        tuple(tile.tolist()),
        tuple(atlas.tolist()),
        counts[:-1],
        level,
        corner,
        source=origins[level] + corner,
        target=origins[level + 1] + corner // 2 + _HALO,
    )


def sweep(
    plan: Tiling, maps: jax.Array, seen: jax.Array, visit: Callable[[Tile, Any], Any], each: Any
) -> Any:
    """Stacks the results of `visit(tile, each[t])` for the T tiles; zeros where nothing is seen.

    Args:
        plan: From `plan_tiles`.
        maps: `(M, p_1, ..., p_D)`, 0 where they are not seen.
        seen: `(M or 1, p_1, ..., p_D)`.
        visit: Its maps are not kept for gradients.
        each: A pytree of `(T, ...)`.
    """
    dtype, reach, length = maps.dtype, sum(plan.strides), math.prod(plan.row)
    offsets = np.indices(plan.row).reshape(len(plan.row), 1, -1)
    within = (plan.tile > offsets.T).all(-1).T.astype(dtype)
    window = (plan.tile[0] + 2 * _HALO + 1, *plan.row[1:])

    def trimmed(rows: jax.Array, steps: int) -> jax.Array:
        """A window's row, with only so many steps of its halo."""
        return rows[:, (_HALO - steps) * reach : length + (_HALO + steps) * reach]

    def halved(rows: jax.Array) -> jax.Array:
        tile = rows.reshape(-1, *plan.row)
        return halve(jax.lax.slice(tile, (0,) * tile.ndim, (len(tile), *plan.tile)))

    def smoothed(total: jax.Array, weight: jax.Array) -> jax.Array:
        total, weight = (_blur_rows(trimmed(x, _HALO), plan.strides) for x in (total, weight))
        return _mean(total, weight, 0)

    def filled(total: jax.Array, weight: jax.Array, smooth: jax.Array) -> jax.Array:
        return _mean(trimmed(total, 1), trimmed(weight, 1), smooth)

    def visited(rows: tuple[jax.Array, ...], start: jax.Array, step: jax.Array, own: Any) -> Any:
        sharp, smooth, weights = *rows[:2], jax.lax.stop_gradient(trimmed(rows[2], 0))
        place = [(start[d] + (along + 0.5).astype(dtype)) * step for d, along in enumerate(offsets)]
        halves = halved(weights * shifted(plan, smooth)), halved(weights)
        return halves, visit(Tile(sharp, smooth, weights * within, place), own)

    def advance(atlases: list[jax.Array], where: Any) -> tuple[list[jax.Array], Any]:
        source, target, *others = where
        first, unchecked = np.int32(0), {"allow_negative_indices": False}
        total, weight = (
            flat(jax.lax.dynamic_slice(x, (first, *source), (len(x), *window), **unchecked))
            for x in atlases
        )
        # In separate steps, or XLA would repeat the smoothing in every loop that reads it.
        wanted = weight.sum() > 0
        smooth = _only_if(wanted, smoothed, total, weight)
        sharp = _only_if(wanted, filled, total, weight, smooth)
        halves, result = _only_if(wanted, visited, (sharp, smooth, weight), *others)
        return [
            jax.lax.dynamic_update_slice(x, half, (first, *target), **unchecked)
            for x, half in zip(atlases, halves, strict=True)
        ], result

    atlases = [_pad_to(x.astype(dtype), plan.atlas, _HALO) for x in (maps, seen)]
    corners = (x.astype(np.int32) for x in (plan.source, plan.target))
    starts, steps = plan.corner.astype(dtype), (2.0**plan.level).astype(dtype)
    return jax.lax.scan(advance, atlases, (*corners, starts, steps, each))[1]


def shifted(plan: Tiling, rows: jax.Array, shift: int = 0) -> jax.Array:  # (M, n)
    """One of a tile's maps without its margin, moved by a sum of the plan's strides."""
    reach = sum(plan.strides)
    return jax.lax.slice_in_dim(rows, reach + shift, rows.shape[1] - reach + shift, axis=1)


def by_level(plan: Tiling, values: jax.Array, largest: bool = False) -> jax.Array:
    """Sums, or maxima, over each level's tiles: `(T, ...)` -> `(L, ...)`."""
    member = plan.level == np.arange(len(plan.counts))[:, None]
    if largest:
        member = member.reshape(*member.shape, *(1,) * (values.ndim - 1))
        return jnp.where(member, values[None], -np.inf).max(1)
    return einsum("lt,t...->l...", member.astype(values.dtype), values)


def as_tiles(plan: Tiling, picture: jax.Array) -> jax.Array:  # (T, 1, n)
    """The rows of a picture `(p_1, ..., p_D)`. Unlike `sweep`, it fades towards the borders."""
    tiles, maps, order = [], picture[None], picture.ndim
    for counts in plan.counts:
        maps = _pad_to(maps, counts * plan.tile)
        cut = maps.reshape(np.stack([counts, plan.tile], 1).ravel())
        cut = cut.transpose(*range(0, 2 * order, 2), *range(1, 2 * order, 2))
        tiles.append(cut.reshape(-1, *plan.tile))
        maps = halve(blur(maps))
    return flat(_pad_to(jnp.concatenate(tiles), plan.row))[:, None]


def blur(maps: jax.Array) -> jax.Array:
    """Smooths `(M, p_1, ..., p_D)` by a standard deviation of one pixel, with zeros beyond it."""
    maps = _pad_to(maps, np.add(maps.shape[1:], 4), 2)
    for axis in range(1, maps.ndim):
        maps = _blur_along(maps, axis, 1)
    return maps


def halve(maps: jax.Array) -> jax.Array:
    """The means of `(M, ...)` over blocks of two samples a side."""
    for axis in range(1, maps.ndim):
        even, odd = (jax.lax.slice_in_dim(maps, k, None, 2, axis) for k in range(2))
        maps = even + odd
    return maps * 0.5 ** (maps.ndim - 1)


def _pack(spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners `(L, D)` of levels with these sides, and the shape `(D,)` of a small atlas.

    The second level follows the first along its longest axis. The others stand beside the second,
    in a row along whichever axis wastes least.
    """
    along, across = np.argsort(-spans[0], kind="stable")[:2]
    layouts = []
    for axis in range(spans.shape[1]):
        origins = np.zeros_like(spans)
        origins[1:, along], origins[2:, across] = spans[0, along], spans[1, across]
        origins[3:, axis] += np.cumsum(spans[2:-1, axis])
        layouts.append((origins, (origins + spans).max(0) + _HALO + 1))
    return min(layouts, key=lambda layout: layout[1].prod())


def _only_if(wanted: jax.Array, function: Callable[..., Any], *given: Any) -> Any:
    """The function's result, or else zeros. Gradients compute its insides again."""
    work = jax.jit(jax.checkpoint(function))  # So that it is traced once.
    zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), work.eval_shape(*given))
    return jax.lax.cond(wanted, work, lambda *_: zeros, *given)


def _blur_rows(rows: jax.Array, strides: Sequence[int]) -> jax.Array:
    for stride in strides:
        rows = _blur_along(rows, 1, stride)
    return rows


def _blur_along(maps: jax.Array, axis: int, stride: int) -> jax.Array:
    """The cubic B-spline. It loses two strides at each end."""
    size = maps.shape[axis] - 4 * stride
    a, b, c, d, e = (
        jax.lax.slice_in_dim(maps, k * stride, k * stride + size, axis=axis) for k in range(5)
    )
    return (a + e) * (1 / 16) + (b + d) * (4 / 16) + c * (6 / 16)


def _mean(total: jax.Array, weight: jax.Array, otherwise: Any) -> jax.Array:
    weight = jax.lax.stop_gradient(weight)
    return jnp.where(weight > 0, total / jnp.where(weight > 0, weight, 1), otherwise)


def _pad_to(maps: jax.Array, shape: Sequence[int] | np.ndarray, before: int = 0) -> jax.Array:
    sides = zip(shape, maps.shape[1:], strict=True)
    padding = [(0, 0, 0), *((before, int(new) - old - before, 0) for new, old in sides)]
    return jax.lax.pad(maps, np.zeros((), maps.dtype), padding)
