"""Small linear algebra as loops of array operations.

On a CPU `jax.numpy.linalg` calls LAPACK once a matrix, and `jax.scipy`'s conjugate gradients are
slow to trace under `vmap`. These work on a whole batch at once.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from imtl_jax.core.numerics import einsum, epsilon, power, unit, where


def diagonal_of(matrices: jax.Array) -> jax.Array:
    """`(K, R, R)` -> `(K, R)`."""
    return jnp.sum(matrices * identity_like(matrices), axis=2)


def identity_like(matrices: jax.Array) -> jax.Array:  # (K, R, R)
    rows, columns = (lax.broadcasted_iota("int32", matrices.shape, axis) for axis in (1, 2))
    return (rows == columns).astype(matrices.dtype)


@jax.jit
def gram_inverse(grams: jax.Array) -> jax.Array:
    """The inverses of Gram matrices `(K, R, R)`, finite even where those are singular.

    The diagonal is scaled to 1 and raised by a few rounding units, without which Cholesky's
    method gives NaN. Callers apply the result to a gradient, to get a step, so the ridge shortens
    steps but moves no stationary point.
    """
    rank, identity = grams.shape[-1], identity_like(grams)
    scale = power(diagonal_of(grams), -0.5)
    ridged = grams * scale[:, :, None] * scale[:, None] + 8 * rank * epsilon(grams) * identity

    def eliminate(k: jax.Array, rows: jax.Array) -> jax.Array:
        """Cholesky's method by rows. It turns `[A | I]` into `[Lᵀ | L⁻¹]`."""
        row = _at(rows, k, 1)
        row *= lax.rsqrt(_at(row, k, 2))
        k = jnp.asarray(k)  # Without `jit` it is a Python number.
        index = lax.broadcasted_iota(k.dtype, rows.shape, 1)
        reduced = where(index > k, rows - row[:, 0, :rank, None] * row, rows)
        return where(index != k, reduced, jnp.broadcast_to(row, rows.shape))

    rows = lax.fori_loop(0, rank, eliminate, lax.concatenate([ridged, identity], 2))
    root = rows[:, :, rank:] * scale[:, None]
    return einsum("ksr,ksq->krq", root, root)


@jax.jit
def orthogonalise(columns: jax.Array) -> jax.Array:  # (N, R)
    """Gram-Schmidt, twice over. A column that the earlier ones span only gets length 1."""
    columns = unit(columns, axis=0)

    def add(r: jax.Array, found: jax.Array) -> jax.Array:
        column = _at(columns, r, 1)
        for _ in range(2):
            column -= einsum("nr,rk->nk", found, einsum("nr,nk->rk", found, column))
        square = jnp.sum(column * column)
        column = where(square > epsilon(column) ** 2, column * lax.rsqrt(square), 0)
        return lax.dynamic_update_slice_in_dim(found, column, r, 1, allow_negative_indices=False)

    found = lax.fori_loop(0, columns.shape[1], add, jnp.zeros_like(columns))
    return where(jnp.sum(found * found, axis=0, keepdims=True) > 0, found, columns)


def conjugate_gradients(
    matrix: Callable[[jax.Array], jax.Array], targets: jax.Array, limit: int, share: float
) -> jax.Array:
    """Solves `matrix(x) = targets` for each row of `(N, p)` by itself. A row that overflows is NaN.

    A row stops once its squared residual has fallen to this `share`.
    """

    def inner(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.sum(a * b, axis=1, keepdims=True)

    first = inner(targets, targets)
    enough = share * first

    def step(carry: tuple) -> tuple:
        x, residual, direction, square, count = carry
        moving, image = square > enough, matrix(direction)
        curvature = inner(direction, image)
        length = where(moving, where(lax.is_finite(curvature), square / curvature, jnp.nan), 0)
        residual -= length * image
        left = inner(residual, residual)
        turned = residual + where(moving, left / square, 0) * direction
        return x + length * direction, residual, turned, left, count + 1

    start = (jnp.zeros_like(targets), targets, targets, first, 0)
    x, _, _, left, _ = lax.while_loop(lambda c: (c[3] > enough).any() & (c[4] < limit), step, start)
    return where(lax.is_finite(left), x, jnp.nan)


def _at(x: jax.Array, index: jax.Array, axis: int) -> jax.Array:
    return lax.dynamic_slice_in_dim(x, index, 1, axis, allow_negative_indices=False)
