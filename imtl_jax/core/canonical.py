"""One sign, scale and order for layers, which the model itself leaves free."""

import jax
import jax.numpy as jnp

from imtl_jax.core.layers import Factors, Layers, individual_energy
from imtl_jax.core.numerics import power, product, unit


@jax.jit
def canonical(layers: Layers) -> Layers:
    """The same images from layers in canonical form.

    Bases have unit length and a positive peak in every mode but the first, which carries each
    modality's share: a layer has length 1 and a positive peak over all modalities together. Layers
    fall in the size of their weights.
    """
    first, *rest = layers.bases
    tail = [_upright(basis, axis=1) for basis in rest]
    first *= product([jnp.sum(b * u, 1, keepdims=True) for b, u in zip(rest, tail, strict=True)])
    stacked = first.reshape(-1, first.shape[-1])
    head = _upright(stacked, axis=0)
    weights = layers.weights * jnp.sum(stacked * head, axis=0, keepdims=True)
    order = jnp.argsort(-jnp.sum(weights * weights, axis=0))
    bases = tuple(basis[..., order] for basis in (head.reshape(first.shape), *tail))
    return Layers(weights[:, order], bases, canonical_individual(layers.individual))


def canonical_individual(individual: Factors) -> Factors:
    """Equal lengths in all modes, and a positive peak in every mode but the first."""
    signs = [_peak_sign(factor, axis=1) for factor in individual[1:]]
    length = power(individual_energy(individual), 0.5 / len(individual))[:, None]
    signed = zip(individual, [product(signs), *signs], strict=True)
    return tuple(unit(factor, axis=1) * sign * length for factor, sign in signed)


def _upright(x: jax.Array, axis: int) -> jax.Array:
    return unit(x, axis) * _peak_sign(x, axis)


def _peak_sign(x: jax.Array, axis: int) -> jax.Array:
    """The sign of the largest entry. A slight tilt settles exact ties, as in a sine wave."""
    tilted = x * (1 - 0.01 / x.shape[axis] * jax.lax.broadcasted_iota(x.dtype, x.shape, axis))
    upward = tilted.max(axis, keepdims=True) >= -tilted.min(axis, keepdims=True)
    return jnp.where(upward, 1, -1).astype(x.dtype)
