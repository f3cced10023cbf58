"""Sums and maxima of many maps in one pass, and the small functions that the maps are made of.

Pixels arrive in standard deviations of the training images, so the floor below has no unit.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

FLOOR = 1e-3  # Fainter structure counts as none, which keeps blank images finite.


def pool(maps: Sequence[jax.Array], largest: bool = False) -> jax.Array:
    """The sums, or maxima, of K maps `(..., n)` that broadcast together -> `(K, ...)`.

    XLA makes one loop of this and of all that leads to it, so no map is ever stored.
    """
    return jnp.stack(_pool(list(jnp.broadcast_arrays(*maps)), largest))


def root(x: jax.Array) -> jax.Array:
    return jnp.sqrt(x + FLOOR**2)


def log(x: jax.Array) -> jax.Array:
    return jnp.log(x + FLOOR)


def positive(x: jax.Array) -> jax.Array:
    return (x + abs(x)) * 0.5  # Cheaper than a maximum, which must look out for NaN.


def step(x: jax.Array) -> jax.Array:
    """Rises smoothly from 0 at -0.5 to 1 at 0.5."""
    t = jnp.clip(x, -0.5, 0.5)
    return 0.5 + t * (1.5 - 2 * t * t)


def per_channel(values: jax.Array, maps: jax.Array) -> jax.Array:
    """Shapes `(channels,)` to broadcast against `maps`."""
    return values.reshape(-1, *(1,) * (maps.ndim - 1))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _pool(maps: list[jax.Array], largest: bool) -> list[jax.Array]:
    join = jax.lax.max if largest else jax.lax.add
    starts = [np.array(-np.inf if largest else 0, x.dtype) for x in maps]
    return jax.lax.reduce(maps, starts, lambda a, b: list(map(join, a, b)), (maps[0].ndim - 1,))


@_pool.defjvp
def _pool_jvp(largest: bool, primals: Any, tangents: Any) -> Any:
    """JAX's own rule for a joint reduction is a tree of slices, which compiles very slowly."""
    each = jnp.max if largest else jnp.sum
    return jax.jvp(lambda maps: [each(x, -1) for x in maps], primals, tangents)
