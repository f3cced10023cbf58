"""Guarded arithmetic and tensor products, shared by every part of the model."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

# Accelerators would otherwise multiply float32 matrices in TF32 or bfloat16.
_PRECISION = lax.Precision.HIGHEST


def einsum(spec: str, *operands: Any, **options: Any) -> jax.Array:
    """`jnp.einsum` at full precision. A plain product skips its planner, which is slow to trace."""
    *names, out = spec.replace("->", ",").split(",")
    if "->" in spec and len(names) == 2 and not options and _plain(names, out, operands):
        (left, right), (a, b) = names, operands
        batch = [c for c in out if c in left and c in right]
        if batch + [c for c in left + right if c in out and c not in batch] != list(out):
            left, right, a, b = right, left, b, a  # As `jnp.einsum` does, to spare a transpose.
        summed = sorted(set(left) - set(out))
        axes = [
            ([left.index(c) for c in cs], [right.index(c) for c in cs]) for cs in (summed, batch)
        ]
        found = batch + [c for c in left + right if c in out and c not in batch]
        result = lax.dot_general(a, b, (axes[0], axes[1]), _PRECISION)
        return lax.transpose(result, [found.index(c) for c in out])
    return jnp.einsum(spec, *operands, precision=_PRECISION, **options)


def _plain(names: Sequence[str], out: str, operands: Sequence[Any]) -> bool:
    """Whether `left,right->out` needs no broadcast, diagonal, sum or cast besides one product."""
    (left, right), (a, b) = names, operands
    sizes = dict(zip(left, a.shape, strict=False))
    return (
        (left + right).isalpha()
        and (len(sizes), len(set(right))) == (len(left), len(right)) == (a.ndim, b.ndim)
        and set(left) ^ set(right) <= set(out)
        and all(sizes.get(c, size) == size for c, size in zip(right, b.shape, strict=True))
        and a.dtype == b.dtype
    )


def where(condition: jax.Array, a: jax.Array, b: jax.Array | float) -> jax.Array:
    """`jnp.where` in `a`'s shape and type. It traces and lowers in a fraction of the time.

    `condition` may leave out trailing axes.
    """
    condition = lax.broadcast_in_dim(condition, a.shape, range(condition.ndim))
    return lax.select(condition, a, lax.full_like(a, b) if isinstance(b, int | float) else b)


def epsilon(x: jax.Array) -> float:
    """The relative rounding unit of `x`'s type."""
    return float(jnp.finfo(x.dtype).eps)


def power(x: jax.Array, exponent: float) -> jax.Array:
    """`x ** exponent` for `x >= 0`, with value and gradient 0 at 0. NaN stays NaN."""
    x = jnp.asarray(x, jnp.result_type(x, 1.0))
    some = x != 0
    return where(some, where(some, x, 1) ** exponent, 0)


def inverse_norm(x: jax.Array, axis: int) -> jax.Array:
    """One over the length of each vector along `axis`, which is kept. 0 for a zero vector."""
    squares = jnp.sum(x * x, axis, keepdims=True)
    some = squares != 0
    return where(some, lax.rsqrt(where(some, squares, 1)), 0)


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
    """Multiplies `(..., p_1, ..., p_D)` by `(..., p_d)` in all modes but one -> `(..., p_skip)`."""
    lead = vectors[0].ndim - 1
    batch = (range(lead), range(lead))
    # From the outside in, so that the large tensor is never transposed.
    for vector in vectors[:skip]:
        tensor = lax.dot_general(vector, tensor, (([lead], [lead]), batch), _PRECISION)
    for vector in reversed(vectors[skip + 1 :]):
        tensor = lax.dot_general(tensor, vector, (([tensor.ndim - 1], [lead]), batch), _PRECISION)
    return tensor


def flat(x: jax.Array) -> jax.Array:
    """`(n, ...)` -> `(n, everything else)`."""
    return x.reshape(x.shape[0], math.prod(x.shape[1:]))
