"""A cohort that is read a batch at a time, for the same solver that runs in memory."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding

from imtl_jax.compiler.program import program
from imtl_jax.core.cohort import Visitor
from imtl_jax.core.subjects import prepare
from imtl_jax.runtime.placement import DeviceBatch, Placement

T = TypeVar("T")


class Streamed:
    """Only images stream. Each subject's weights and factors stay on the device that owns it.

    Args:
        placement: The subjects, whose pixels have been checked.
        size: Subjects a device in each batch, from `placement.plan_fit`.
        present: `(N, M)` as in `Observations`, or None.
    """

    def __init__(self, placement: Placement, size: int, present: np.ndarray | None) -> None:
        self._placement, self._size = placement, size
        count = placement.share * len(placement.devices)
        self.shape: tuple[int, ...] = (count, *placement.images.shape[1:])
        self.dtype: Any = np.dtype(np.float32)
        self.present = None if present is None else jnp.asarray(present)
        self._whole = placement.load(0, size, check=False) if size == placement.share else None

    def visit(self, visitor: Visitor, rows: Any, *shared: Any, **options: Any) -> tuple[Any, Any]:
        placement, totals = self._placement, None
        static = (visitor, tuple(options.items()), placement.sharding)
        for offset in range(0, placement.share, self._size):
            batch = self._whole or placement.load(offset, self._size, check=False)
            jax.block_until_ready(totals)  # Else reading would run ahead and fill the memory.
            part = _visit_batch(batch, rows, offset, shared, *static)
            if totals is None:
                totals = _zero_totals(part, self.shape[0], placement.sharding)
            totals = _accumulate(totals, part, offset, placement.sharding)
        return totals or (None, None)

    def repeat(self, times: int, step: Callable[[Any, T], T], value: T) -> T:
        for index in self._placement.progress(range(times), "starting"):
            value = step(index, value)
        return value


@program(static_argnames=("visitor", "options", "sharding"))
def _visit_batch(
    batch: DeviceBatch,
    rows: Any,
    offset: jax.Array,
    shared: tuple,
    visitor: Visitor,
    options: tuple,
    sharding: NamedSharding | None,
) -> tuple[Any, Any]:
    def cut(x: jax.Array) -> jax.Array:
        runs = _runs(x, sharding)
        part = jax.lax.dynamic_slice_in_dim(runs, offset, len(batch[0]) // len(runs), axis=1)
        return part.reshape(-1, *x.shape[1:])

    return visitor(prepare(*batch), jax.tree.map(cut, rows), *shared, **dict(options))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _zero_totals(part: tuple, count: int, sharding: NamedSharding | None) -> tuple[Any, Any]:
    def blank(x: jax.Array) -> jax.Array:
        return _shard(jnp.zeros((count, *x.shape[1:]), x.dtype), sharding)

    return jax.tree.map(blank, part[0]), jax.tree.map(jnp.zeros_like, part[1])


@functools.partial(jax.jit, static_argnums=3, donate_argnums=0)
def _accumulate(
    totals: tuple, part: tuple, offset: jax.Array, sharding: NamedSharding | None
) -> tuple[Any, Any]:
    def paste(whole: jax.Array, piece: jax.Array) -> jax.Array:
        runs = _runs(whole, sharding), _runs(piece, sharding)
        return jax.lax.dynamic_update_slice_in_dim(*runs, offset, axis=1).reshape(whole.shape)

    return jax.tree.map(paste, totals[0], part[0]), jax.tree.map(jnp.add, totals[1], part[1])


def _runs(x: jax.Array, sharding: NamedSharding | None) -> jax.Array:
    """`(N, ...)` -> `(devices, N / devices, ...)`, so that cutting a batch moves no data."""
    return _shard(x.reshape(sharding.num_devices if sharding else 1, -1, *x.shape[1:]), sharding)


def _shard(x: jax.Array, sharding: NamedSharding | None) -> jax.Array:
    return x if sharding is None else jax.lax.with_sharding_constraint(x, sharding)
