"""Derivatives of an encoding, by the implicit function theorem.

At a solution the objective's gradient in the subject's own parameters is zero. Differentiating
that condition takes one linear solve with the Hessian, and nothing from the iterations. Under
"nonnegative" the same holds for the entries above zero.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import cg

from imtl_jax.core.constraints import Constraint
from imtl_jax.core.layers import Factors, Layers, basis_energy, individual_energy
from imtl_jax.core.numerics import contract, einsum, epsilon, power, unit
from imtl_jax.core.objective import overlap, penalised_loss
from imtl_jax.core.subjects import Observations, project
from imtl_jax.core.updates import weights_normal, weights_target

Point = tuple[jax.Array, Factors]  # One subject's weights and factors, scaled to curvature 1.


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_implicit_gradient(
    constraint: Constraint,
    solution: Layers,
    bases: Factors,
    batch: Observations,
    penalty: jax.Array,
) -> Layers:
    """`solution` again, now as a differentiable function of the bases, images and penalty."""
    return solution._replace(bases=bases)


@with_implicit_gradient.defjvp
def _tangents(constraint: Constraint, primals: tuple, tangents: tuple) -> tuple[Layers, Layers]:
    """A rule of its own, so that only a caller who differentiates pays for tracing the root."""
    if callable(constraint):
        raise NotImplementedError(
            "an encoding under a projection of your own has no gradient, which would depend on the "
            "shape of its set. Use constraint=None or 'nonnegative', or stop the gradient at the "
            "bases, the images and the penalty."
        )
    root = functools.partial(_as_root, constraint == "nonnegative", primals[0])
    return jax.jvp(root, primals[1:], tangents[1:])


def _as_root(
    nonnegative: bool, solution: Layers, bases: Factors, subjects: Observations, penalty: jax.Array
) -> Layers:
    energy = jax.lax.stop_gradient(basis_energy(bases).sum(axis=0))
    lengths = jnp.sqrt(jnp.where(energy == 0, 1, energy))
    projected = project(subjects.images, bases)

    def one(
        weights: jax.Array, factors: Factors, subject: Observations, projected: jax.Array
    ) -> Point:
        size = power(individual_energy(factors), 0.5)
        size = jnp.where(size == 0, 1, size)
        batch = jax.tree.map(lambda x: x[None], subject)
        # Entries held at zero stay there under a small change, so they are no unknowns.
        free = None if subject.window is None else (jnp.ones_like(weights), subject.window)
        if nonnegative:
            free = jax.tree.map(lambda x: (x > 0).astype(x.dtype), (weights, factors))
        free = jax.lax.stop_gradient(free)

        def unscale(point: Point) -> Point:
            point = point if free is None else jax.tree.map(jnp.multiply, point, free)
            return point[0] * size / lengths, tuple(u * size ** (1 / len(bases)) for u in point[1])

        def loss(point: Point) -> jax.Array:
            weights, factors = jax.tree.map(lambda x: x[None], unscale(point))
            layers = Layers(weights, bases, factors)
            # Trading scale between modes changes nothing, which makes the Hessian singular.
            # This term is zero at equal lengths, and gives those directions a curvature.
            first, *rest = (jnp.sum(u * u) for u in point[1])
            gauge = sum((length - first) ** 2 for length in rest)
            return _subject_loss(layers, batch, projected[None], penalty) / size / size + gauge

        point = (weights * lengths / size, tuple(unit(factor, axis=0) for factor in factors))
        return unscale(jax.lax.custom_root(jax.grad(loss), point, lambda _, x: x, _solve_hessian))

    weights, individual = jax.vmap(one)(solution.weights, solution.individual, subjects, projected)
    return Layers(weights, bases, individual)


def _subject_loss(
    layers: Layers, subject: Observations, projected: jax.Array, penalty: jax.Array
) -> jax.Array:
    """The objective of a batch of one, less a constant. It reads one image, not M."""
    if subject.pixels is not None:
        return penalised_loss(layers, subject, penalty)
    present, weights = subject.present, layers.weights[0]
    factors = [factor[0] for factor in layers.individual]
    gram = weights_normal(layers.bases, present).gram.reshape(len(weights), -1)
    count = subject.images.shape[1] if present is None else present.sum()
    return (
        einsum("r,rq,q->", weights, gram, weights)
        - 2 * jnp.sum(weights * weights_target(layers, projected, present)[0])
        + count * individual_energy(layers.individual)[0]
        - 2 * jnp.sum(factors[0] * contract(subject.total[0], factors, skip=0))
        + penalty * overlap(layers, present)
    )


def _solve_hessian(hessian: Callable[[Any], Any], rhs: Point) -> Point:
    """Conjugate gradients. A slight ridge keeps blank subjects and tied layers finite."""
    # As one vector: `custom_linear_solve` cannot transpose a pytree of which only a part varies.
    flat_rhs, unravel = ravel_pytree(rhs)
    eps = epsilon(flat_rhs)

    def ridged(x: jax.Array) -> jax.Array:
        return ravel_pytree(hessian(unravel(x)))[0] + eps ** (2 / 3) * x

    def solve(matrix: Callable[[jax.Array], jax.Array], b: jax.Array) -> jax.Array:
        # `cg` squares `b` as it is, and silently gives zero if that underflows or overflows.
        peak = jnp.abs(b).max()
        return cg(matrix, b * power(peak, -1), tol=eps**0.6, maxiter=3 * b.size)[0] * peak

    return unravel(jax.lax.custom_linear_solve(ridged, flat_rhs, solve, symmetric=True))
