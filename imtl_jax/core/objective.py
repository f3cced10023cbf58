"""The penalised objective."""

import jax
import jax.numpy as jnp

from imtl_jax.core.layers import Layers, basis_energy, mode_overlaps
from imtl_jax.core.numerics import power, product
from imtl_jax.core.passes import squared_errors
from imtl_jax.core.subjects import Observations, seen


def penalised_loss(layers: Layers, batch: Observations, penalty: jax.Array) -> jax.Array:
    """`Σ ‖X - Θ‖² + λ Σ <B/‖B‖, S>²`, over what is observed."""
    return _loss(layers, batch.given, seen(batch), batch.present, penalty)


@jax.jit  # So a step and the finish share one trace.
def _loss(
    layers: Layers,
    images: jax.Array,
    mask: jax.Array | None,
    present: jax.Array | None,
    penalty: jax.Array,
) -> jax.Array:
    return squared_errors(layers, images, mask).sum() + penalty * overlap(layers, present)


def overlap(layers: Layers, present: jax.Array | None) -> jax.Array:
    """`Σ <B/‖B‖, S>²` over layers and present images `(N, M)`.

    With raw bases the fit would shrink them and grow the weights until the penalty did nothing.
    """
    inner = product(mode_overlaps(layers.bases, layers.individual))
    squares = jnp.sum((inner * power(basis_energy(layers.bases), -0.5)[None]) ** 2, axis=-1)
    return jnp.sum(squares if present is None else squares * present)
