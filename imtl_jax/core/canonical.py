"""One sign, scale and order for layers, which the model itself leaves free."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from imtl_jax.core.constraints import Constraint, allows
from imtl_jax.core.layers import Factors, Layers, individual_energy
from imtl_jax.core.numerics import power, product, unit, where

Sign = Callable[[jax.Array, int], jax.Array]


def canonical(layers: Layers, constraint: Constraint = None) -> Layers:
    """The same images from layers in canonical form.

    Bases have unit length and a positive peak in every mode but the first, which carries each
    modality's share: a layer has length 1 and a positive peak over all modalities together. Layers
    fall in size. Non-negative layers stay so. Where a user's constraint forbids that form, a layer
    keeps its signs, and if need be its scale.
    """
    return Layers(
        *canonical_bases(layers, constraint), canonical_individual(layers.individual, constraint)
    )


def canonical_bases(layers: Layers, constraint: Constraint = None) -> tuple[jax.Array, Factors]:
    """The weights and the bases of `canonical`."""
    weights, bases = _upright(layers, _peak_sign)
    sizes = jnp.sum(weights * weights, axis=0)
    if callable(constraint):
        for other_weights, others in (_upright(layers, _no_sign), layers[:2]):
            kept = jnp.stack([allows(constraint, b.swapaxes(1, 2)) for b in bases]).all(axis=(0, 1))
            weights = jnp.where(kept[None], weights, other_weights)
            pairs = zip(bases, others, strict=True)
            bases = tuple(jnp.where(kept[None, None], a, b) for a, b in pairs)
    order = jnp.argsort(-sizes)
    weights, *ordered = (jnp.take(x, order, axis=-1, mode="clip") for x in (weights, *bases))
    return weights, tuple(ordered)


def canonical_individual(individual: Factors, constraint: Constraint = None) -> Factors:
    """Equal lengths in all modes, and a positive peak in every mode but the first."""
    factors = _balanced(individual, _peak_sign)
    if callable(constraint):
        for others in (_balanced(individual, _no_sign), individual):
            kept = jnp.stack([allows(constraint, factor) for factor in factors]).all(axis=0)
            factors = tuple(where(kept, a, b) for a, b in zip(factors, others, strict=True))
    return factors


def _upright(layers: Layers, sign: Sign) -> tuple[jax.Array, Factors]:
    first, *rest = layers.bases
    tail = [unit(basis, 1) * sign(basis, 1) for basis in rest]
    first *= product([jnp.sum(b * u, 1, keepdims=True) for b, u in zip(rest, tail, strict=True)])
    stacked = first.reshape(-1, first.shape[-1])
    head = unit(stacked, 0) * sign(stacked, 0)
    weights = layers.weights * jnp.sum(stacked * head, axis=0, keepdims=True)
    return weights, (head.reshape(first.shape), *tail)


def _balanced(individual: Factors, sign: Sign) -> Factors:
    signs = [sign(factor, 1) for factor in individual[1:]]
    length = power(individual_energy(individual), 0.5 / len(individual))[:, None]
    signed = zip(individual, [product(signs), *signs], strict=True)
    return tuple(unit(factor, axis=1) * sign * length for factor, sign in signed)


def _peak_sign(x: jax.Array, axis: int) -> jax.Array:
    """The sign of the largest entry. A slight tilt settles exact ties, as in a sine wave."""
    tilted = x * (1 - 0.01 / x.shape[axis] * jax.lax.broadcasted_iota(x.dtype, x.shape, axis))
    upward = tilted.max(axis, keepdims=True) >= -tilted.min(axis, keepdims=True)
    return 2 * upward.astype(x.dtype) - 1


def _no_sign(x: jax.Array, axis: int) -> jax.Array:
    return jnp.ones((), x.dtype)
