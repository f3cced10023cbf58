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


def patches(image: jax.Array, widths: Sequence[int]) -> jax.Array:
    """Every whole patch of `(M, p_1, ...)`, flattened: `(M·Π widths, p_1 - width_1 + 1, ...)`."""
    sizes = [size - width + 1 for size, width in zip(image.shape[1:], widths, strict=True)]
    shifts = [
        image[:, *(slice(a, a + size) for a, size in zip(corner, sizes, strict=True))]
        for corner in itertools.product(*map(range, widths))
    ]
    return jnp.stack(shifts, axis=1).reshape(-1, *sizes)


def pool_responses(responses: jax.Array, seen: jax.Array) -> jax.Array:
    """The log energy and the log strength of the highest and lowest responses: `(N, 3F)`.

    A response counts if any modality is `seen` at its centre.
    """
    space = tuple(range(2, responses.ndim))
    centres = (
        slice(None) if whole == 1 else slice((whole - part) // 2, (whole + part) // 2)
        for whole, part in zip(seen.shape[2:], responses.shape[2:], strict=True)
    )
    counts = seen.any(axis=1, keepdims=True)[:, :, *centres].astype(responses.dtype)
    shares = counts * power(counts.mean(space, keepdims=True), -1)
    squares = responses * responses
    sixth = squares * squares * squares * shares
    moments = [
        squares * shares,
        jnp.where(responses > 0, sixth, 0),
        jnp.where(responses < 0, sixth, 0),
    ]
    floors = (_FLOOR, _FLOOR**3, _FLOOR**3)
    return jnp.concatenate(
        [jnp.log(x.mean(space) + floor) for x, floor in zip(moments, floors, strict=True)], axis=1
    )
