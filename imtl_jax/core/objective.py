"""The penalised objective."""

import math

import jax
import jax.numpy as jnp

from imtl_jax.core.layers import Layers, basis_energy, mode_overlaps, reconstruct
from imtl_jax.core.numerics import power, product
from imtl_jax.core.subjects import Subjects, seen

_STRIP_ENTRIES = 2**22  # The residual is built in strips of about this many numbers.


def penalised_loss(layers: Layers, subjects: Subjects, penalty: jax.Array) -> jax.Array:
    """`Σ ‖X - Θ‖² + λ Σ <B/‖B‖, S>²`, over what is observed."""
    return squared_error(layers, subjects) + penalty * overlap(layers, subjects.present)


def overlap(layers: Layers, present: jax.Array | None) -> jax.Array:
    """`Σ <B/‖B‖, S>²` over layers and present images `(N, M)`.

    With raw bases the fit would shrink them and grow the weights until the penalty did nothing.
    """
    inner = product(mode_overlaps(layers.bases, layers.individual))
    squares = jnp.sum((inner * power(basis_energy(layers.bases), -0.5)[None]) ** 2, axis=-1)
    return jnp.sum(squares if present is None else squares * present)


def squared_error(layers: Layers, subjects: Subjects) -> jax.Array:
    """`Σ ‖X - Θ‖²`, from the residual itself: its expansion cancels when pixels have an offset.

    Strips run along the first spatial mode, which is never the sharded one.
    """
    images, mask = subjects.images, seen(subjects)
    rows = images.shape[2]
    wanted = min(rows, math.ceil(images.size / _STRIP_ENTRIES))
    height = rows // next(count for count in range(wanted, rows + 1) if rows % count == 0)

    def strip_error(top: jax.Array | int) -> jax.Array:
        def cut(x: jax.Array, axis: int) -> jax.Array:
            return (
                x if x.shape[axis] <= height else jax.lax.dynamic_slice_in_dim(x, top, height, axis)
            )

        strip = layers._replace(
            bases=(cut(layers.bases[0], 1), *layers.bases[1:]),
            individual=(cut(layers.individual[0], 1), *layers.individual[1:]),
        )
        residual = cut(images, 2) - reconstruct(strip)
        return jnp.sum((residual if mask is None else jnp.where(cut(mask, 2), residual, 0)) ** 2)

    if height == rows:
        return strip_error(0)
    return jnp.sum(jax.lax.map(strip_error, jnp.arange(0, rows, height)))
