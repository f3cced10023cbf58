"""Constraints on the layers, and the two ways in which a block descends inside one."""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
from jax import lax

from imtl_jax.core.linear import diagonal_of
from imtl_jax.core.numerics import epsilon, power, where

# "nonnegative" binds the weights and every factor. A function takes one factor `(p_d,)`, of a basis
# or of an individual layer, to the nearest that is allowed; it leaves the weights free.
Constraint = Literal["nonnegative"] | Callable[[jax.Array], jax.Array] | None

_GRADIENT_STEPS = 12


def nearest(constraint: Constraint, factors: jax.Array) -> jax.Array:
    """The projection of each factor in `(..., p)`."""
    if constraint is None:
        return factors
    if not callable(constraint):
        return jnp.maximum(factors, 0)
    rows = jax.vmap(constraint)(factors.reshape(-1, factors.shape[-1]))
    return rows.reshape(factors.shape).astype(factors.dtype)


def nearest_up_to_sign(constraint: Constraint, factors: jax.Array) -> jax.Array:
    """The projection of each factor in `(..., p)` or of its negative, whichever moves less."""
    up, down = nearest(constraint, factors), nearest(constraint, -factors)
    return where(_squares(up - factors) <= _squares(down + factors), up, down)


def allows(constraint: Constraint, factors: jax.Array) -> jax.Array:  # (...) bool
    """Whether each factor in `(..., p)` meets the constraint, to rounding."""
    moved = _squares(nearest(constraint, factors) - factors)
    return moved <= epsilon(factors) ** 1.5 * _squares(factors)


def descend_by_columns(
    constraint: Constraint,
    current: jax.Array,  # (K, p, R)
    slope: jax.Array,  # (K, p, R)
    gram: jax.Array,  # (K, R, R)
    sweeps: int,
) -> jax.Array:
    """Raises `<step, 2 slope - step gram>` one column at a time, and gives `current + step`.

    With the others fixed, a column's problem has the same curvature in every direction, so the
    projection of its free optimum is its constrained optimum. This is hierarchical ALS.
    """
    rank = current.shape[-1]
    start, slope = (jnp.moveaxis(x, -1, 0) for x in (current, slope))  # (R, K, p)
    reach = power(diagonal_of(gram), -1).T[..., None]  # (R, K, 1)
    coupling = jnp.moveaxis(gram, 0, -1)[..., None]  # (R, R, K, 1)

    def column(count: jax.Array, value: jax.Array) -> jax.Array:
        r = count % rank
        left = slope[r] - jnp.sum(coupling[r] * (value - start), axis=0)
        best = nearest(constraint, value[r] + reach[r] * left)
        return lax.dynamic_update_index_in_dim(value, best, r, 0)

    return jnp.moveaxis(lax.fori_loop(0, sweeps * rank, column, start), 0, -1)


def descend_by_gradient(
    constraint: Constraint,
    current: jax.Array,  # (N, p)
    slope: jax.Array,  # (N, p)
    matrix: Callable[[jax.Array], jax.Array],
    bound: jax.Array,  # (N,) at least the matrix's largest eigenvalue
) -> jax.Array:
    """Raises `<step, 2 slope - matrix(step)>` by projected gradient steps, of which none loses."""

    def step(_: jax.Array, value: jax.Array) -> jax.Array:
        return nearest(constraint, value + (slope - matrix(value - current)) / bound[:, None])

    return lax.fori_loop(0, _GRADIENT_STEPS, step, current)


def _squares(x: jax.Array) -> jax.Array:
    return jnp.sum(x * x, axis=-1)
