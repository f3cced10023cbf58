"""Subjects' layers on fixed bases, for an `Individual` kind. docs/method.md derives all this.

With B the shared layers' images where a subject is observed, G their squared lengths, and
`P = B (BᵀB + ρG)⁻¹ Bᵀ` the projection on their span, a subject's objective is

    ‖X - Bw - S‖² + ρ wᵀGw + λ SᵀPS + cost(S).

At the best weights it is `‖r - S‖² + (λ - 1) SᵀPS + cost(S)` and a constant, with `r = (1 - P) X`.
So at λ = 1 the kind has only to explain r.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from imtl_jax.core.individual import Individual, IndividualLayers, Parameters
from imtl_jax.core.layers import Factors, Layers, basis_energy, basis_grams, population
from imtl_jax.core.linear import gram_inverse
from imtl_jax.core.numerics import einsum, epsilon, flat, power, where
from imtl_jax.core.subjects import project, spread

_RIDGE = 1e-3  # ρ at its largest. It makes large layers that cancel each other dear.
_LEAST_CONTRAST = 0.03  # The share of variance in an image's energy, below which ρ falls with it.
_STEPS_FROM_NEW = 4  # In an iteration at λ ≠ 1, for a kind that restarts.
_MOST_TERMS = 5000


class Span(NamedTuple):
    """The shared layers as n subjects see them."""

    bases: Factors
    observed: jax.Array | None  # (n, M) or the images' shape
    rho: jax.Array  # (n,)
    gram: jax.Array  # (n, R, R) BᵀB + ρG
    inverse: jax.Array

    @classmethod
    def of(cls, bases: Factors, images: jax.Array, observed: jax.Array | None) -> "Span":
        if observed is None:
            gram = basis_grams(bases).sum(axis=0, keepdims=True)
        elif observed.ndim == 2:
            gram = einsum("nm,mrq->nrq", observed.astype(bases[0].dtype), basis_grams(bases))
        else:
            *leading, last = (basis[..., None] * basis[:, :, None] for basis in bases)
            gram = einsum("nm...p,mprq->nm...rq", observed.astype(last.dtype), last)
            for pairs in reversed(leading):
                gram = einsum("nm...prq,mprq->nm...rq", gram, pairs)
            gram = gram.sum(axis=1)
        rho = _rho(images, observed)
        gram += rho[:, None, None] * jnp.diag(basis_energy(bases).sum(axis=0))[None]
        return cls(bases, observed, rho, gram, gram_inverse(gram))

    def masked(self, images: jax.Array) -> jax.Array:
        return images if self.observed is None else where(self.observed, images, 0)

    def coordinates(self, images: jax.Array) -> jax.Array:  # (n, R)
        """`(BᵀB + ρG)⁻¹ BᵀX`, of images that are zero where unobserved."""
        projected = project(images, self.bases)
        first = _times(self.inverse, projected)  # The second step undoes that inverse's own ridge.
        return first + _times(self.inverse, projected - _times(self.gram, first))

    def images(self, weights: jax.Array) -> jax.Array:
        return self.masked(population(Layers(weights, self.bases, ())))

    def held(self, coordinates: jax.Array) -> jax.Array:  # (n,)
        """`SᵀPS`, from the coordinates of S."""
        return jnp.sum(coordinates * _times(self.gram, coordinates), axis=1)

    def ridge(self, weights: jax.Array) -> jax.Array:  # (n,)
        return self.rho * einsum("nr,r->n", weights**2, basis_energy(self.bases).sum(axis=0))


def _rho(images: jax.Array, observed: jax.Array | None) -> jax.Array:  # (n,)
    """Smaller on a high baseline, or it would pay to make every layer a copy of that."""
    seen, space = seen_pixels(images, observed), range(2, images.ndim)
    pixels, counts = jnp.where(seen, images, 0), seen.sum(space, images.dtype, keepdims=True)
    mean = pixels.sum(space, keepdims=True) * power(counts, -1)
    varying = flat(jnp.where(seen, pixels - mean, 0) ** 2).sum(axis=1)
    whole = varying + flat(counts * mean**2).sum(axis=1)
    return _RIDGE * jnp.minimum(varying * power(whole, -1) / _LEAST_CONTRAST, 1)


def seen_pixels(images: jax.Array, observed: jax.Array | None) -> jax.Array:
    return jnp.broadcast_to(True if observed is None else spread(observed, images), images.shape)


class Problem(NamedTuple):
    """What is left for n subjects' individual layers to explain."""

    span: Span
    coordinates: jax.Array  # (n, R) of the images
    residual: jax.Array  # (n, M, p_1, ..., p_D) r
    penalty: jax.Array

    @classmethod
    def of(
        cls, bases: Factors, images: jax.Array, observed: jax.Array | None, penalty: jax.Array
    ) -> "Problem":
        span = Span.of(bases, images, observed)
        coordinates = span.coordinates(images := span.masked(images))
        return cls(span, coordinates, images - span.images(coordinates), penalty)


class Solution(NamedTuple):
    own: jax.Array  # (n, M, p_1, ..., p_D) S, zero where unobserved
    coordinates: jax.Array  # (n, R) of S. The weights are those of the images less these.
    objective: jax.Array  # (n,)


def started(kind: Individual, problem: Problem, again: bool = False) -> Parameters:
    """The kind's start, or `again` its restart, and one step at λ = 1."""
    residual, seen = problem.residual, seen_pixels(problem.residual, problem.span.observed)
    parameters = jax.vmap(kind.restart if again and kind.restart else kind.start)(residual, seen)
    if (shape := jax.eval_shape(jax.vmap(kind.image), parameters).shape) != residual.shape:
        raise ValueError(
            f"an individual layer must have the images' shape {residual.shape[1:]}, but `image` "
            f"gave {shape[1:]}"
        )
    return _step(kind, problem, parameters, None)


def improved(kind: Individual, problem: Problem, parameters: Parameters) -> Parameters:
    """One step, which does not raise any subject's objective."""
    return _step(kind, problem, parameters, problem.penalty)


def _quickly_improved(kind: Individual, problem: Problem, parameters: Parameters) -> Parameters:
    """`improved`, without its projection at λ = 1. So it has no gradient in λ there."""
    return jax.lax.cond(
        problem.penalty == 1,
        lambda: _step(kind, problem, parameters, None),
        lambda: improved(kind, problem, parameters),
    )


def _step(
    kind: Individual, problem: Problem, parameters: Parameters, penalty: jax.Array | None
) -> Parameters:
    """A proximal gradient step. Without a `penalty` it is that for λ = 1, which is exact."""
    span, target, step = problem.span, problem.residual, jnp.ones((), problem.residual.dtype)
    own = jax.vmap(kind.image)(parameters)
    if penalty is not None:
        step, seen = 1 / jnp.maximum(penalty, 1), span.masked(own)
        target = seen + step * (target - seen - (penalty - 1) * span.images(span.coordinates(seen)))
    if span.observed is not None:  # Where nothing is observed, the layer stands in for the target.
        target = where(span.observed, target, own)
    return jax.vmap(kind.improve, (0, 0, None))(parameters, target, step)


def advanced(kind: Individual, problem: Problem, parameters: Parameters | None) -> Parameters:
    """An iteration's worth of work on the subjects' layers, or without any on new ones."""
    if parameters is not None:
        return _quickly_improved(kind, problem, parameters)
    more = jnp.where(problem.penalty == 1, 0, _STEPS_FROM_NEW)
    first = started(kind, problem, again=True)
    return jax.lax.fori_loop(0, more, lambda _, each: improved(kind, problem, each), first)


def solution(kind: Individual, problem: Problem, parameters: Parameters) -> Solution:
    span, layers = problem.span, IndividualLayers(kind, parameters)
    coordinates = span.coordinates(own := span.masked(layers.images()))
    error = jnp.sum(flat(problem.residual - own) ** 2, axis=1) + layers.costs().astype(own.dtype)
    beside = (problem.penalty - 1) * span.held(coordinates) + span.ridge(problem.coordinates)
    return Solution(own, coordinates, error + beside)


def loss(
    layers: Layers, images: jax.Array, observed: jax.Array | None, penalty: jax.Array
) -> jax.Array:
    """The objective, at any weights."""
    span, individual = Span.of(layers.bases, images, observed), layers.individual
    assert isinstance(individual, IndividualLayers)
    own = span.masked(individual.images())
    error = jnp.sum((span.masked(images) - span.images(layers.weights) - own) ** 2)
    terms = penalty * span.held(span.coordinates(own)) + span.ridge(layers.weights)
    return error + terms.sum() + individual.costs().astype(own.dtype).sum()


def settled(
    kind: Individual,
    problem: Problem,
    parameters: Parameters,
    tol: jax.Array,
    max_iter: jax.Array,
    roughly: bool = False,
) -> tuple[Parameters, jax.Array, jax.Array]:
    """Steps until each subject's layer stops changing. Also gives who converged, and the steps.

    `roughly` also stops at a change that the objective is too coarse to show. A layer that holds
    only noise would otherwise drift for hundreds of steps.
    """
    count, images = len(problem.residual), jax.vmap(kind.image)
    eps = epsilon(problem.residual)
    rounding = (8 * eps) ** (1 if roughly else 2) * jnp.sum(flat(problem.residual) ** 2, axis=1)

    def step(carry: tuple) -> tuple:
        old, moving, converged, steps = carry
        new = _quickly_improved(kind, problem, old)
        change, size = (
            jnp.sum(flat(problem.span.masked(x)) ** 2, 1)
            for x in (images(new) - images(old), images(new))
        )
        enough = tol * size + rounding
        kept = jax.tree.map(functools.partial(where, moving), new, old)
        return (
            kept,
            moving & (change > enough),
            converged | moving & (change <= enough),
            steps + moving.astype(steps.dtype),
        )

    start = parameters, jnp.ones(count, bool), jnp.zeros(count, bool), jnp.zeros(count, jnp.int32)
    found, _, converged, steps = jax.lax.while_loop(
        lambda c: c[1].any() & (c[3].max() < max_iter), step, start
    )
    return found, converged, steps


def encoded(
    kind: Individual, problem: Problem, tol: jax.Array, max_iter: jax.Array
) -> tuple[Layers, jax.Array, jax.Array]:
    """As `settled`, from the kind's start, but as `Layers` that can be differentiated."""
    fixed, tol = jax.lax.stop_gradient((problem, tol))
    found, converged, steps = settled(kind, fixed, started(kind, fixed), tol, max_iter)
    parameters = _as_fixed_point(kind, found, problem)
    weights = problem.coordinates - solution(kind, problem, parameters).coordinates
    return Layers(weights, problem.span.bases, IndividualLayers(kind, parameters)), converged, steps


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _as_fixed_point(kind: Individual, parameters: Parameters, problem: Problem) -> Parameters:
    """`parameters` again, now as a differentiable function of the problem that they solve."""
    return parameters


@_as_fixed_point.defjvp
def _tangents(kind: Individual, primals: tuple, tangents: tuple) -> tuple[Parameters, Parameters]:
    """A step leaves the solution where it is, so its change solves `(1 - ∂step) dθ = d(step)`."""
    leaves, tree = jax.tree.flatten(primals[0])
    real = [k for k, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.floating)]
    point, unravel = ravel_pytree([leaves[k] for k in real])

    def rebuilt(point: jax.Array) -> Parameters:
        moved = dict(zip(real, unravel(point), strict=True))
        return jax.tree.unflatten(tree, [moved.get(k, leaf) for k, leaf in enumerate(leaves)])

    def root(problem: Problem) -> Parameters:
        def left(point: jax.Array) -> jax.Array:
            stepped = jax.tree.leaves(improved(kind, problem, rebuilt(point)))
            return point - ravel_pytree([stepped[k] for k in real])[0]

        def solve(matrix: Callable[[jax.Array], jax.Array], b: jax.Array) -> jax.Array:
            return jax.lax.custom_linear_solve(matrix, b, _richardson, _richardson)

        return rebuilt(jax.lax.custom_root(left, point, lambda _, x: x, solve))

    return jax.jvp(root, primals[1:], tangents[1:])


def _richardson(matrix: Callable[[jax.Array], jax.Array], b: jax.Array) -> jax.Array:
    """Solves `matrix(x) = b` by adding what is left, which converges as the steps did."""
    enough = epsilon(b) ** 0.75 * jnp.abs(b).max()

    def add(carry: tuple) -> tuple[Any, ...]:
        x, left, count = carry
        return x + left, left - matrix(left), count + 1

    def running(carry: tuple) -> jax.Array:
        return (jnp.abs(carry[1]).max() > enough) & (carry[2] < _MOST_TERMS)

    return jax.lax.while_loop(running, add, (jnp.zeros_like(b), b, 0))[0]


def _times(matrices: jax.Array, rows: jax.Array) -> jax.Array:
    """`(n, R, R)` times `(n, R)`."""
    return jnp.sum(matrices * rows[:, None], axis=2)
