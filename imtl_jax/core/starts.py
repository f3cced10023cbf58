"""Where the solver begins: bases from the data, and individual layers from the residual."""

import itertools
import math

import jax
import jax.numpy as jnp

from imtl_jax.compiler.program import program
from imtl_jax.core.cohort import Cohort
from imtl_jax.core.constraints import Constraint, nearest, nearest_up_to_sign
from imtl_jax.core.individual import IndividualLayers
from imtl_jax.core.layers import Factors, Layers, blank_layers, individual_energy
from imtl_jax.core.linear import orthogonalise
from imtl_jax.core.numerics import contract, einsum, flat, outer, power, unit, where
from imtl_jax.core.passes import observed_sums, over_totals, pool_filled, read_filled
from imtl_jax.core.state import Structure
from imtl_jax.core.subjects import Observations, pool, project, spread
from imtl_jax.core.updates import update_weights, weights_normal

_ROUNDS = 5
_POWER_SWEEPS = 3


def start_bases(
    key: jax.Array, cohort: Cohort, rank: int, constraint: Constraint = None
) -> Factors:
    """The bases that a fit starts from."""
    return start_projections(key, cohort, rank, constraint)[0]


def start_projections(
    key: jax.Array, cohort: Cohort, rank: int, constraint: Constraint
) -> tuple[Factors, jax.Array | None]:
    """Orthogonalised alternation between weights and bases, from random weights.

    The first round is a randomised range finder on the subject mode. Later ones keep only the
    leading rank-1 term of each pooled image. Orthogonal weights stop two layers from settling on
    one pattern, the usual local minimum of a random start.

    Returns:
        The bases, and the images' projections on them `(N, R)` if the last round gave just those.
    """
    level = None
    if cohort.present is not None:
        _, (sums, counts) = cohort.visit(_modality_sums, None)
        level = sums / jnp.maximum(counts, 1)

    def round_(index: jax.Array, state: tuple[jax.Array, Factors]) -> tuple[jax.Array, Factors]:
        weights, bases = _next_weights(state[0], index), state[1]
        _, pooled = cohort.visit(_pool, weights, level)
        bases, patterns = _leading_patterns(pooled, bases, index)
        projected, _ = cohort.visit(_project, None, patterns, level)
        return projected, bases

    start = _random(key, cohort.shape, rank, cohort.dtype)
    projected, bases = cohort.repeat(_ROUNDS, round_, start)
    if constraint is None:
        return bases, projected if level is None else None
    moved = (nearest_up_to_sign(constraint, basis.swapaxes(1, 2)) for basis in bases)
    return tuple(basis.swapaxes(1, 2) for basis in moved), None


def allowed(layers: Layers, model: Structure) -> Layers:
    """Given layers, moved into the model."""
    weights, bases, individual = layers
    if isinstance(individual, IndividualLayers):  # Of another model, so they start anew.
        individual = blank_layers(bases, len(weights)).individual
    constraint = model.constraint
    return Layers(
        nearest(constraint, weights) if constraint == "nonnegative" else weights,
        tuple(nearest(constraint, b.swapaxes(1, 2)).swapaxes(1, 2) for b in bases),
        tuple(
            nearest(constraint, s) if model.individual else jnp.zeros_like(s) for s in individual
        ),
    )


def start_weights(
    layers: Layers,
    batch: Observations,
    constraint: Constraint = None,
    projected: jax.Array | None = None,
) -> Layers:
    """Least-squares weights for blank layers. Gaps in the window take their image's mean."""
    if projected is None and batch.pixels is None:
        projected = project(batch.images, layers.bases)
    elif projected is None:
        sums, counts = observed_sums(batch)
        means = sums / jnp.maximum(counts, 1)
        projected = read_filled(batch, means, layers.bases).projected
    normal = weights_normal(layers.bases, batch.present, batch.window)
    return update_weights(layers, projected, normal, constraint)[0]


def start_individual(layers: Layers, batch: Observations, constraint: Constraint = None) -> Layers:
    """Gives each zero individual layer the leading rank-1 term of the subject's mean residual.

    The paper starts at zero, where no block can move. No key is needed: the power method begins
    at the residual's strongest fibre.
    """
    if batch.pixels is not None:
        batch = batch._replace(total=read_filled(batch, layers, layers.bases).total)
    *rest, last = (basis.swapaxes(1, 2) for basis in layers.bases)  # (M, R, p_d)
    weights = jnp.broadcast_to(layers.weights[:, None], (len(layers.weights), *last.shape[:2]))
    counts = None
    if batch.present is not None:
        weights, counts = weights * batch.present[:, :, None], batch.present.sum(axis=1)

    def leading(total: jax.Array, rows: tuple) -> Factors:
        weights, counts, window = rows
        lines = outer(rest).reshape(flat(weights).shape[1], -1).T[None] * flat(weights)[:, None]
        explained = einsum("nqk,kp->nqp", lines, last.reshape(lines.shape[2], -1))
        residual = total - explained.reshape(total.shape)
        residual *= 1 / len(layers.bases[0]) if counts is None else spread(power(counts, -1), total)
        residual = residual if window is None else residual * outer(window)
        factors, size = leading_term(residual, constraint)
        length = power(jnp.maximum(size, 0), 1 / len(factors))[:, None]
        return tuple(nearest(constraint, factor * length) for factor in factors)

    found = over_totals(leading, batch, (weights, counts, batch.window))
    blank = individual_energy(layers.individual) == 0
    pairs = zip(found, layers.individual, strict=True)
    return layers._replace(individual=tuple(where(blank, new, old) for new, old in pairs))


def leading_term(tensors: jax.Array, constraint: Constraint = None) -> tuple[Factors, jax.Array]:
    """Nearly the best outer product for each of `(n, p_1, ..., p_D)`: unit factors and a size."""
    return _rank_one(tensors, _strongest_fibre(nearest(constraint, tensors)), constraint)


def _rank_one(
    tensors: jax.Array, factors: Factors, constraint: Constraint = None
) -> tuple[Factors, jax.Array]:
    """The power method on `(..., p_1, ..., p_D)`: unit factors, and the size of their term."""

    def sweep(_: jax.Array, state: tuple[Factors, jax.Array]) -> tuple[Factors, jax.Array]:
        vectors = list(state[0])
        for mode in range(len(vectors)):
            image = contract(tensors, vectors, mode)
            vectors[mode] = unit(nearest(constraint, image), axis=-1)
        return tuple(vectors), jnp.sum(image * vectors[-1], axis=-1)

    sizes = jnp.zeros(factors[0].shape[:-1], tensors.dtype)
    return jax.lax.fori_loop(0, _POWER_SWEEPS, sweep, (factors, sizes))


def _strongest_fibre(tensors: jax.Array) -> Factors:
    """Unit factors of each subject's fibre of high energy, whose term is zero only if all are."""
    factors = []
    while tensors.ndim > 2:
        slices = tensors.reshape(*tensors.shape[:2], -1)
        index = jax.lax.argmax(jnp.sum(slices * slices, axis=2), 1, jnp.int32)
        chosen = jax.lax.broadcasted_iota(jnp.int32, slices.shape[:2], 1) == index[:, None]
        factors.append(chosen.astype(tensors.dtype))
        tensors = einsum("ni,nij->nj", factors[-1], slices).reshape(-1, *tensors.shape[2:])
    return (*factors, unit(tensors, axis=1))


@program(static_argnames=("shape", "rank", "dtype"))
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


@program
def _next_weights(projected: jax.Array, index: jax.Array) -> jax.Array:
    """Orthogonal weights, but for the first round's, which are random."""
    return where(index == 0, projected, orthogonalise(projected))


@program
def _leading_patterns(
    pooled: jax.Array, bases: Factors, index: jax.Array
) -> tuple[Factors, jax.Array]:
    """The bases nearest to `pooled` `(R, M, ...)`, and the patterns to project on next."""
    old = tuple(basis.transpose(2, 0, 1) for basis in bases)  # (R, M, p_d) each
    (first, *rest), sizes = _rank_one(pooled, old)
    found = zip((first * unit(sizes, axis=1)[..., None], *rest), old, strict=True)
    # A zero layer would stay so, and the first is zero where the images add up to nothing.
    factors = [where((sizes != 0).any(axis=1), new, kept) for new, kept in found]
    whole = unit(flat(pooled), axis=1).reshape(pooled.shape)
    return tuple(f.transpose(1, 2, 0) for f in factors), where(index == 0, whole, outer(factors))


def _modality_sums(batch: Observations, _: None) -> tuple[None, tuple[jax.Array, jax.Array]]:
    sums, counts = observed_sums(batch)
    return None, (sums.sum(axis=0), counts.sum(axis=0))


def _levels(batch: Observations, level: jax.Array) -> jax.Array:  # (N, M)
    """Each modality's mean `(M,)` for the gaps, lest layers start as the mask."""
    assert batch.present is not None
    return batch.present.max(axis=1, keepdims=True) * level[None]  # Blank subjects stay zero.


def _pool(
    batch: Observations, weights: jax.Array, level: jax.Array | None
) -> tuple[None, jax.Array]:
    if level is None:
        return None, pool(batch.images, weights)
    return None, pool_filled(batch, _levels(batch, level), weights)


def _project(
    batch: Observations, _: None, patterns: jax.Array, level: jax.Array | None
) -> tuple[jax.Array, None]:
    if level is None:
        return project(batch.images, patterns), None
    return read_filled(batch._replace(window=None), _levels(batch, level), patterns).projected, None
