"""Guarded arithmetic and tensor products, shared by every part of the model."""

import functools
import math
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp

# Accelerators would otherwise multiply float32 matrices in TF32 or bfloat16.
einsum = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)


def epsilon(x: jax.Array) -> float:
    """The relative rounding unit of `x`'s type."""
    return float(jnp.finfo(x.dtype).eps)


def power(x: jax.Array, exponent: float) -> jax.Array:
    """`x ** exponent` for `x >= 0`, with value and gradient 0 at 0. NaN stays NaN."""
    zero = x == 0
    return jnp.where(zero, 0, jnp.where(zero, 1, x) ** exponent)


def inverse_norm(x: jax.Array, axis: int) -> jax.Array:
    """One over the length of each vector along `axis`, which is kept. 0 for a zero vector."""
    squares = jnp.sum(x * x, axis, keepdims=True)
    zero = squares == 0
    return jnp.where(zero, 0, jax.lax.rsqrt(jnp.where(zero, 1, squares)))


def unit(x: jax.Array, axis: int) -> jax.Array:
    """Scales the vectors along `axis` to length 1. Zero vectors stay zero."""
    return x * inverse_norm(x, axis)


def product(terms: Sequence[jax.Array], skip: int | None = None) -> jax.Array:
    """The elementwise product of `terms`, leaving out the one at `skip`."""
    return functools.reduce(operator.mul, (t for d, t in enumerate(terms) if d != skip))


def outer(factors: Sequence[jax.Array]) -> jax.Array:
    """D arrays `(..., p_d)` -> their outer products `(..., p_1, ..., p_D)`."""
    order = len(factors)
    return product(
        [
            factor.reshape(*factor.shape[:-1], *(-1 if e == d else 1 for e in range(order)))
            for d, factor in enumerate(factors)
        ]
    )


def contract(tensor: jax.Array, vectors: Sequence[jax.Array], skip: int) -> jax.Array:
    """Multiplies `(p_1, ..., p_D)` by a vector along every mode but one -> `(p_skip,)`."""
    # From the outside in, so that the large tensor is never transposed.
    for vector in vectors[:skip]:
        tensor = einsum("i...,i->...", tensor, vector)
    for vector in reversed(vectors[skip + 1 :]):
        tensor = einsum("...i,i->...", tensor, vector)
    return tensor


def flat(x: jax.Array) -> jax.Array:
    """`(n, ...)` -> `(n, everything else)`."""
    return x.reshape(x.shape[0], math.prod(x.shape[1:]))


def gram_inverse(gram: jax.Array) -> jax.Array:
    """The inverse of a Gram matrix `(R, R)`, finite even where that is singular.

    The diagonal is scaled to 1 and raised by a few rounding units, without which Cholesky's
    method silently gives NaN. Callers apply the result to a gradient, to get a step, so the
    ridge shortens steps but moves no stationary point.
    """
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    scale = power(jnp.diagonal(gram), -0.5)
    ridged = gram * scale[:, None] * scale[None] + 8 * len(gram) * epsilon(gram) * identity
    lower = jax.lax.linalg.cholesky(ridged, symmetrize_input=False)
    root = jax.lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)
    root = root * scale[None]
    return einsum("kr,kq->rq", root, root)
