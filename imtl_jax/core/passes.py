"""Passes over the images that work a piece at a time, and so make no copy of them.

Pieces suit a CPU's cache. An accelerator would only wait on the loop, so it takes the batch whole.
A strip is some rows of every image. Rows are never the sharded axis.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from imtl_jax.compiler.traces import on_one_device
from imtl_jax.core.layers import Layers, reconstruct
from imtl_jax.core.numerics import flat, outer, where
from imtl_jax.core.subjects import (
    Observations,
    Patterns,
    pool,
    project,
    seen,
    spread,
    sum_modalities,
)

_STRIP_ENTRIES = 2**19
_BLOCK_ENTRIES = 2**21  # of the modalities' sum, in one block of subjects
_MOST_BLOCKS = 16  # In `over_subjects`, where each block also reads and adds to R images.

Strip = Callable[[jax.Array, int], jax.Array]  # (an array, its axis of rows) -> the strip's rows
Fill = Layers | jax.Array  # What stands in for unobserved pixels: layers, or a level `(N, M)`.


class Projected(NamedTuple):
    """What one pass finds of images whose gaps are filled."""

    projected: jax.Array  # (N, R)
    total: jax.Array  # (N, p_1, ..., p_D)
    error: jax.Array  # () the squared error of the fill, on the observed pixels


def squared_errors(layers: Layers, images: jax.Array, mask: jax.Array | None) -> jax.Array:  # (N,)
    """`‖X - Θ‖²`, from the residual itself: its expansion cancels when pixels have an offset."""

    def add(errors: jax.Array, cut: Strip, _: Any) -> jax.Array:
        residual = cut(images, 2) - _guess(layers, cut)
        residual = residual if mask is None else where(cut(mask, 2), residual, 0)
        return errors + jnp.sum(flat(residual) ** 2, axis=1)

    return _over_strips(add, images, jnp.zeros(len(images), images.dtype))


def observed_sums(batch: Observations) -> tuple[jax.Array, jax.Array]:
    """The sum and the number `(N, M)` of each masked image's observed pixels."""
    space, zero = range(2, batch.given.ndim), jnp.zeros(batch.given.shape[:2], batch.given.dtype)

    def add(sums: tuple, cut: Strip, _: Any) -> tuple:
        images, mask = _strip(batch, cut)
        parts = where(mask, images, 0), where(mask, jnp.ones_like(images), 0)
        return tuple(old + part.sum(space) for old, part in zip(sums, parts, strict=True))

    return _over_strips(add, batch.given, (zero, zero))


def read_filled(batch: Observations, fill: Fill, patterns: Patterns) -> Projected:
    """`project` and the modalities' sum, with the gaps inside each subject's window filled.

    The loss on images filled from some layers touches the masked loss at those layers and lies
    above it elsewhere, so any step that lowers the first lowers the second.
    """

    def add(old: Projected, cut: Strip, top: Any) -> Projected:
        (images, mask), guess = _strip(batch, cut), _stand_in(batch, fill, cut)
        if batch.window is not None:
            guess *= outer((cut(batch.window[0], 1), *batch.window[1:]))[:, None]
        filled = where(mask, images, guess)
        return Projected(
            old.projected + project(filled, _cut_patterns(patterns, cut)),
            lax.dynamic_update_slice_in_dim(old.total, sum_modalities(filled), top, 1),
            old.error + jnp.sum((filled - guess) ** 2),
        )

    rank = patterns[0].shape[2] if isinstance(patterns, Sequence) else len(patterns)
    shapes, dtype = ((len(batch.given), rank), batch.total.shape, ()), batch.given.dtype
    return _over_strips(add, batch.given, Projected(*(jnp.zeros(s, dtype) for s in shapes)))


def pool_filled(batch: Observations, fill: Fill, weights: jax.Array) -> jax.Array:
    """`pool`, with every gap filled."""

    def add(pooled: jax.Array, cut: Strip, top: Any) -> jax.Array:
        images, mask = _strip(batch, cut)
        part = pool(where(mask, images, _stand_in(batch, fill, cut)), weights)
        return lax.dynamic_update_slice_in_dim(pooled, part, top, 2)

    shape = (weights.shape[1], *batch.given.shape[1:])
    return _over_strips(add, batch.given, jnp.zeros(shape, weights.dtype))


def complete(batch: Observations, layers: Layers) -> Observations:
    """The batch with unobserved pixels filled from the layers, as one whole copy."""
    if batch.pixels is None:
        return batch
    images = where(batch.pixels, batch.given, _stand_in(batch, layers, lambda x, _: x))
    return batch._replace(images=images, total=sum_modalities(images))


def over_totals(function: Callable[[jax.Array, Any], Any], batch: Observations, rows: Any) -> Any:
    """`function(batch.total, rows)`, where `rows` and the result are pytrees of `(N, ...)`.

    For many large images on one device, the sum is made for a block of subjects at a time. It
    then stays in the processor's cache, and is never stored whole.
    """
    images, count = batch.images, len(batch.images)
    blocks = min(count, math.ceil(batch.total.size / _BLOCK_ENTRIES))
    if blocks <= 2 or not on_one_device(images):
        return function(batch.total, rows)
    size = math.ceil(count / blocks)
    firsts = _firsts(count, size)

    def block(first: jax.Array) -> Any:
        def cut(x: jax.Array) -> jax.Array:
            return lax.dynamic_slice_in_dim(x, first, size, allow_negative_indices=False)

        total = sum_modalities(cut(images)) if batch.pixels is None else cut(batch.total)
        return function(total, jax.tree.map(cut, rows))

    def join(parts: jax.Array) -> jax.Array:
        return jnp.concatenate([parts[:-1].reshape(-1, *parts.shape[2:])[: firsts[-1]], parts[-1]])

    return lax.platform_dependent(
        cpu=lambda: jax.tree.map(join, lax.map(block, firsts)),
        default=lambda: function(batch.total, rows),
    )


def over_subjects(
    function: Callable[..., tuple[Any, Any]],
    images: jax.Array,
    observed: jax.Array | None,
    rows: Any,
) -> tuple[Any, Any]:
    """`function(images, observed, rows, counts)`, which gives new rows and sums over subjects.

    `counts` `(n,)` is 1 for a subject that is to be in the sums, and 0 for one that already is.
    """
    count, given = len(images), (images, observed, rows)
    size = math.ceil(count / min(math.ceil(images.size / _BLOCK_ENTRIES), _MOST_BLOCKS))

    def whole() -> tuple[Any, Any]:
        return function(*given, jnp.ones(count, images.dtype))

    def block(first: jax.Array, done: jax.Array) -> tuple[Any, Any]:
        cut = jax.tree.map(
            lambda x: lax.dynamic_slice_in_dim(x, first, size, allow_negative_indices=False), given
        )
        return function(
            *cut, (first + jnp.arange(size, dtype=first.dtype) >= done).astype(images.dtype)
        )

    def add(carry: tuple, first: jax.Array) -> tuple[tuple, None]:
        new, sums = block(first, carry[2])
        joined = jax.tree.map(
            lambda x, part: lax.dynamic_update_slice_in_dim(x, part, first, 0), carry[0], new
        )
        return (joined, jax.tree.map(jnp.add, carry[1], sums), first + size), None

    def in_blocks() -> tuple[Any, Any]:
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(whole))
        (new, sums, _), _ = lax.scan(add, (zeros[0], zeros[1], np.int32(0)), _firsts(count, size))
        return new, sums

    if size == count or not on_one_device(images):
        return whole()
    return lax.platform_dependent(cpu=in_blocks, default=whole)


def _firsts(count: int, size: int) -> Any:
    """Where blocks of equal size begin. The last overlaps the one before it."""
    return np.minimum(np.arange(0, count, size, dtype=np.int32), count - size)


def _over_strips(add: Callable[[Any, Strip, Any], Any], images: jax.Array, start: Any) -> Any:
    """Folds `add(value, cut, top)` over strips of equal height."""
    rows = images.shape[2]
    wanted = min(rows, math.ceil(images.size / _STRIP_ENTRIES))
    height = rows // next(count for count in range(wanted, rows + 1) if rows % count == 0)
    if height == rows:
        return add(start, lambda x, _: x, 0)

    def strip(value: Any, top: jax.Array) -> tuple[Any, None]:
        def cut(x: jax.Array, axis: int) -> jax.Array:
            if x.shape[axis] == 1:
                return x
            return lax.dynamic_slice_in_dim(x, top, height, axis, allow_negative_indices=False)

        return add(value, cut, top), None

    firsts: Any = np.arange(0, rows, height, dtype=np.int32)
    return lax.platform_dependent(
        cpu=lambda: lax.scan(strip, start, firsts)[0], default=lambda: add(start, lambda x, _: x, 0)
    )


def _strip(batch: Observations, cut: Strip) -> tuple[jax.Array, jax.Array]:
    mask = seen(batch)
    assert mask is not None
    return cut(batch.given, 2), cut(mask, 2)


def _cut_patterns(patterns: Any, cut: Strip) -> Any:
    if isinstance(patterns, Sequence):
        return cut(patterns[0], 1), *patterns[1:]
    return cut(patterns, 2)


def _guess(layers: Layers, cut: Strip) -> jax.Array:
    return reconstruct(Layers(layers.weights, *(_cut_patterns(x, cut) for x in layers[1:])))


def _stand_in(batch: Observations, fill: Fill, cut: Strip) -> jax.Array:
    """The strip of the fill. Layers leave a wholly missing image at zero."""
    if not isinstance(fill, Layers):
        return lax.broadcast_in_dim(fill, cut(batch.given, 2).shape, (0, 1))
    return _guess(fill, cut) * spread(batch.present, batch.given)
