"""Small filters across modalities, and pooling that forgets where they respond."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from imtl_jax.core.numerics import einsum, power

_FLOOR = 1e-4  # Under the logarithm of a standardised energy.


class SeparableFilters(NamedTuple):
    """Each filter mixes the maps, then has one short kernel for each spatial mode."""

    mixing: jax.Array  # (F, C)
    taps: tuple[jax.Array, ...]  # D arrays (F, width_d)

    def respond(self, maps: jax.Array) -> jax.Array:
        """`(N, C, p_1, ...)` -> `(N, F, p_1 - width_1 + 1, ...)`."""
        x = einsum("fc,nc...->fn...", self.mixing, maps)
        for taps in self.taps:  # Each pass filters the first spatial axis and puts it last.
            size, width = x.shape[2], taps.shape[1]
            bands = jnp.stack([jnp.eye(size, size - width + 1, -k, x.dtype) for k in range(width)])
            x = einsum("fni...,fij->fn...j", x, einsum("fk,kij->fij", taps, bands))
        return x.swapaxes(0, 1)

    def pool(self, maps: jax.Array, seen: jax.Array) -> jax.Array:
        """Each filter's highest and lowest response: `(N, 2F)`."""
        responses = self.respond(maps)
        responses = jnp.where(_counted(responses, seen), responses, 0)
        space = tuple(range(2, maps.ndim))
        return jnp.concatenate([responses.max(space), responses.min(space)], axis=1)


class PatchFilters(NamedTuple):
    """Each filter is any linear function of a patch of the first M maps."""

    kernels: jax.Array  # (F, M, width_1, ..., width_D)

    def respond(self, maps: jax.Array) -> jax.Array:
        """`(N, C, p_1, ...)` -> `(N, F, p_1 - width_1 + 1, ...)`."""
        count, modalities, *widths = self.kernels.shape
        matrix = self.kernels.reshape(count, -1)
        return jax.lax.map(
            lambda x: einsum("fq,q...->f...", matrix, patches(x, widths)), maps[:, :modalities]
        )

    def pool(self, maps: jax.Array, seen: jax.Array) -> jax.Array:
        """The logarithm of each filter's mean squared response: `(N, F)`."""
        responses, space = self.respond(maps), tuple(range(2, maps.ndim))
        counted = _counted(responses, seen).astype(maps.dtype)
        energy = (counted * responses**2).mean(space) * power(counted.mean(space), -1)
        return jnp.log(energy + _FLOOR)


def patches(image: jax.Array, widths: Sequence[int]) -> jax.Array:
    """Every whole patch of `(M, p_1, ...)`, flattened: `(M·Π widths, p_1 - width_1 + 1, ...)`."""
    sizes = [size - width + 1 for size, width in zip(image.shape[1:], widths, strict=True)]
    shifts = [
        image[:, *(slice(a, a + size) for a, size in zip(corner, sizes, strict=True))]
        for corner in itertools.product(*map(range, widths))
    ]
    return jnp.stack(shifts, axis=1).reshape(-1, *sizes)


def _counted(responses: jax.Array, seen: jax.Array) -> jax.Array:
    """Which responses count: those at whose centre some modality is `seen`."""
    centres = (
        slice(None) if whole == 1 else slice((whole - part) // 2, (whole + part) // 2)
        for whole, part in zip(seen.shape[2:], responses.shape[2:], strict=True)
    )
    return seen.any(axis=1, keepdims=True)[:, :, *centres]
