"""Where the solver begins: bases from the data, and individual layers from the residual."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp

from imtl_jax.core.cohort import Cohort
from imtl_jax.core.layers import Factors, Layers, basis_images, individual_energy
from imtl_jax.core.numerics import contract, einsum, flat, power, unit
from imtl_jax.core.subjects import Subjects, complete, pool, project, seen, spread
from imtl_jax.core.updates import update_weights, weights_normal

_ROUNDS = 5
_POWER_SWEEPS = 3


def start_bases(key: jax.Array, cohort: Cohort, rank: int) -> Factors:
    """Orthogonalised alternation between weights and bases, from random weights.

    The first round is a randomised range finder on the subject mode. Later ones keep only the
    leading rank-1 term of each pooled image. Orthogonal weights stop two layers from settling on
    one pattern, the usual local minimum of a random start.
    """
    level = None
    if cohort.present is not None:
        _, (sums, counts) = cohort.visit(_observed_sums, None)
        level = sums / jnp.maximum(counts, 1)

    def round_(index: jax.Array, state: tuple[jax.Array, Factors]) -> tuple[jax.Array, Factors]:
        weights, bases = state
        _, pooled = cohort.visit(_pool, weights, level)
        bases, patterns = _leading_patterns(pooled, bases, index)
        projected, _ = cohort.visit(_project, None, patterns, level)
        return _orthogonalise(projected), bases

    return cohort.repeat(_ROUNDS, round_, _random(key, cohort.shape, rank, cohort.dtype))[1]


def start_weights(layers: Layers, subjects: Subjects) -> Layers:
    """Least-squares weights for blank layers. Unobserved pixels take their image's mean."""
    images, pixels = subjects.images, subjects.pixels
    if pixels is not None:
        space = tuple(range(2, images.ndim))
        counts = jnp.maximum(pixels.sum(space, images.dtype, keepdims=True), 1)
        images = jnp.where(pixels, images, images.sum(space, keepdims=True) / counts)
    projected = project(images, basis_images(layers.bases))
    return update_weights(layers, projected, weights_normal(layers.bases, subjects.present))[0]


def start_individual(layers: Layers, subjects: Subjects) -> Layers:
    """Gives each zero individual layer the leading rank-1 term of the subject's mean residual.

    The paper starts at zero, where no block can move. No key is needed: the power method begins
    at the residual's strongest fibre.
    """
    subjects = complete(subjects, layers)
    shared = basis_images(layers.bases)
    if subjects.present is None:
        explained = einsum("nr,rp->np", layers.weights, flat(shared.sum(axis=1)))
        counts = jnp.full(1, subjects.images.shape[1], shared.dtype)
    else:
        weights = layers.weights[:, :, None] * subjects.present[:, None]
        explained = einsum("nk,kp->np", flat(weights), shared.reshape(flat(weights).shape[1], -1))
        counts = subjects.present.sum(axis=1)
    residual = subjects.total - explained.reshape(subjects.total.shape)
    residual *= spread(power(counts, -1), residual)

    def leading(residual: jax.Array) -> Factors:
        factors, size = _rank_one(residual, _strongest_fibre(residual))
        return tuple(factor * power(size, 1 / residual.ndim) for factor in factors)

    blank = individual_energy(layers.individual)[:, None] == 0
    pairs = zip(jax.vmap(leading)(residual), layers.individual, strict=True)
    return layers._replace(individual=tuple(jnp.where(blank, new, old) for new, old in pairs))


def _rank_one(tensor: jax.Array, factors: Factors) -> tuple[Factors, jax.Array]:
    """The power method on `(p_1, ..., p_D)`: unit factors, and the size of their term."""

    def sweep(_: jax.Array, state: tuple[Factors, jax.Array]) -> tuple[Factors, jax.Array]:
        vectors = list(state[0])
        for mode in range(tensor.ndim):
            image = contract(tensor, vectors, mode)
            vectors[mode] = unit(image, axis=0)
        return tuple(vectors), jnp.sum(image * vectors[-1])

    return jax.lax.fori_loop(0, _POWER_SWEEPS, sweep, (factors, jnp.zeros((), tensor.dtype)))


def _strongest_fibre(tensor: jax.Array) -> Factors:
    """Unit factors of a last-mode fibre of high energy, whose term is zero only if all are."""
    factors = []
    while tensor.ndim > 1:
        index = jnp.argmax(jnp.sum(flat(tensor) ** 2, axis=1))
        factors.append(jax.nn.one_hot(index, len(tensor), dtype=tensor.dtype))
        tensor = einsum("i...,i->...", tensor, factors[-1])
    return (*factors, unit(tensor, axis=0))


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _random(
    key: jax.Array, shape: tuple[int, ...], rank: int, dtype: jnp.dtype
) -> tuple[jax.Array, Factors]:
    """Weights `(N, R)` and bases. With JAX's default generator, padding N changes neither."""

    def draw(key: jax.Array, *shape: int) -> jax.Array:
        # Flat: with a short last axis, this alone takes as long to compile as all the solver.
        return jax.random.uniform(key, (math.prod(shape),), dtype, -1, 1).reshape(shape)

    subjects, modalities, *sizes = shape
    # Two draws: the compiler would shard one like the subjects, and the bases with it.
    weights_key, bases_key = jax.random.split(key)
    weights = draw(weights_key, subjects, rank)
    stacked = draw(bases_key, modalities, sum(sizes), rank)
    bases = jnp.split(stacked, list(itertools.accumulate(sizes[:-1])), axis=1)
    return weights.at[:, 0].set(1), tuple(bases)  # The first layer starts at the mean image.


@jax.jit
def _leading_patterns(
    pooled: jax.Array, bases: Factors, index: jax.Array
) -> tuple[Factors, jax.Array]:
    """The bases nearest to `pooled` `(R, M, ...)`, and the patterns to project on next."""
    each = jax.vmap(jax.vmap(_rank_one, (0, 1), (1, 0)), (1, 0))
    factors, sizes = each(pooled, bases)  # (M, p_d, R) each; (M, R)
    bases = (factors[0] * unit(sizes, axis=0)[:, None], *factors[1:])
    whole = unit(flat(pooled), axis=1).reshape(pooled.shape)
    return bases, jnp.where(index == 0, whole, basis_images(bases))


@jax.jit
def _orthogonalise(weights: jax.Array) -> jax.Array:  # (N, R)
    """Gram-Schmidt on the columns. Past the N-th they stay as they are."""
    orthogonal, _ = jnp.linalg.qr(weights)
    return jnp.concatenate([orthogonal, unit(weights[:, len(weights) :], axis=0)], axis=1)


def _observed_sums(subjects: Subjects, _: None) -> tuple[None, tuple[jax.Array, jax.Array]]:
    images, mask = subjects.images, seen(subjects)
    axes = (0, *range(2, images.ndim))
    counts = jnp.broadcast_to(True if mask is None else mask, images.shape).sum(axes, images.dtype)
    return None, (images.sum(axes), counts)


def _filled(subjects: Subjects, level: jax.Array | None) -> jax.Array:
    """The images with each modality's mean `(M,)` in the gaps, lest layers start as the mask."""
    images, mask = subjects.images, seen(subjects)
    if mask is None or level is None or subjects.present is None:
        return images
    real = subjects.present.max(axis=1, keepdims=True)  # Padding stays zero.
    return jnp.where(mask, images, spread(real * level[None], images))


def _pool(
    subjects: Subjects, weights: jax.Array, level: jax.Array | None
) -> tuple[None, jax.Array]:
    return None, pool(_filled(subjects, level), weights)


def _project(
    subjects: Subjects, _: None, patterns: jax.Array, level: jax.Array | None
) -> tuple[jax.Array, None]:
    return project(_filled(subjects, level), patterns), None
