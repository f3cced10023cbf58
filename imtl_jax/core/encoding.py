"""Layers for new subjects on fixed bases. Each subject stops by itself, whatever its batch."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from imtl_jax.compiler.program import program
from imtl_jax.compiler.traces import storable
from imtl_jax.core import span
from imtl_jax.core.canonical import canonical_individual
from imtl_jax.core.constraints import Constraint
from imtl_jax.core.implicit import with_implicit_gradient
from imtl_jax.core.individual import Individual
from imtl_jax.core.layers import (
    Factors,
    Layers,
    blank_layers,
    individual_energy,
    population_energy,
)
from imtl_jax.core.linear import diagonal_of
from imtl_jax.core.numerics import epsilon, flat, product, where
from imtl_jax.core.passes import read_filled
from imtl_jax.core.starts import start_individual, start_weights
from imtl_jax.core.state import Structure
from imtl_jax.core.subjects import Observations, prepare, project, suited
from imtl_jax.core.updates import (
    keep_where,
    sweep_individual,
    update_individual,
    update_weights,
    weights_normal,
    weights_target,
)

ENCODING_STEPS = 1000


@storable
class Encoding(NamedTuple):
    """What `encode_with_status` returns."""

    layers: Layers
    converged: jax.Array  # (N,) false where a subject met the limit or a step was not finite
    steps: jax.Array  # (N,)


def encoding_tol(dtype: Any) -> float:
    """`encode`'s default tolerance."""
    return float(np.finfo(dtype).eps) ** 1.25


@program(remember=True, static_argnames=("individual", "constraint"))
def solve_subjects(
    bases: Factors,
    images: jax.Array,
    observed: jax.Array | None,
    penalty: jax.Array,
    tol: jax.Array,
    max_iter: jax.Array,
    individual: bool | Individual,
    constraint: Constraint = None,
) -> Encoding:
    """`encode_with_status` without its checks."""
    if isinstance(individual, Individual):
        problem = span.Problem.of(bases, images, observed, penalty)
        return Encoding(*span.encoded(individual, problem, tol, max_iter))
    batch = suited(prepare(images, observed), constraint)
    return _encode(bases, batch, penalty, tol, max_iter, Structure(individual, constraint), False)


@program(remember=True, static_argnames=("individual", "constraint"))
def encode_subjects(
    bases: Factors,
    images: jax.Array,
    observed: jax.Array | None,
    penalty: jax.Array,
    tol: jax.Array,
    max_iter: jax.Array,
    individual: bool,
    constraint: Constraint = None,
) -> Layers:
    """The layers as release 1 found them, which its stored models need.

    That is by MBI steps, and with padding filled in like any gap.
    """
    batch = prepare(images, observed)._replace(window=None)
    return _encode(
        bases, batch, penalty, tol, max_iter, Structure(individual, constraint), True
    ).layers


def _encode(
    bases: Factors,
    batch: Observations,
    penalty: jax.Array,
    tol: jax.Array,
    max_iter: jax.Array,
    model: Structure,
    by_mbi: bool,
) -> Encoding:
    constants = jax.lax.stop_gradient((bases, batch, penalty, tol))
    found = _solve(*constants, max_iter, model, by_mbi)
    layers = with_implicit_gradient(model.constraint, found.layers, bases, batch, penalty)
    own = canonical_individual(layers.individual, model.constraint if model.individual else None)
    return found._replace(layers=layers._replace(individual=own))


def _solve(
    bases: Factors,
    batch: Observations,
    penalty: jax.Array,
    tol: jax.Array,
    max_iter: jax.Array,
    model: Structure,
    by_mbi: bool,
) -> Encoding:
    """Alternates individual layers and weights. Only gaps in a window need further passes."""
    individual, constraint = model.individual, model.constraint
    present, count = batch.present, len(batch.images)
    normal, gaps = weights_normal(bases, present, batch.window), _has_gaps(batch)
    rounding = epsilon(batch.images) ** 2 * jnp.sum(flat(batch.images) ** 2, axis=1)
    amplification = jnp.sum(diagonal_of(normal.gram) * diagonal_of(normal.inverse), axis=1)

    def step(carry: tuple) -> tuple:
        (old, converged, steps), moving, read, done = carry
        if batch.pixels is not None:
            read = jax.lax.cond(gaps, lambda: read_filled(batch, old, bases)[:2], lambda: read)
        projected, total = read
        new, own_gains, broken = old, jnp.zeros_like(rounding), jnp.zeros_like(moving)
        given = (old, total, present, penalty, batch.window, constraint)
        if individual and by_mbi:
            new, own_gains, broken = update_individual(*given)
        elif individual:
            stride = None if constraint is not None else _stride(done.astype(total.dtype))
            new, own_gains, broken = sweep_individual(*given, stride)
        target = weights_target(new, projected, present)
        new, gains = update_weights(new, target, normal, constraint)
        gain, enough = gains + own_gains, tol * individual_energy(new.individual) + rounding
        if not by_mbi:  # A step of the weights that is rounding stirs the individual layer too.
            noise = rounding + epsilon(gain) ** 2 * population_energy(new).sum(axis=1)
            enough += 2 * jnp.clip(gains, 0, 4 * amplification * noise)
        converged = where(moving, (gain <= enough) & jnp.isfinite(enough) & ~broken, converged)
        found = Encoding(
            keep_where(moving, new, old), converged, steps + moving.astype(steps.dtype)
        )
        return found, moving & (gain > enough), read, done + 1

    layers = start_weights(blank_layers(bases, count), batch, constraint)
    if individual:
        layers = start_individual(layers, batch, constraint)
    found = Encoding(layers, jnp.zeros(count, bool), jnp.zeros(count, jnp.int32))
    read = project(batch.images, bases), batch.total
    start = (found, jnp.ones(count, bool), read, jnp.zeros_like(max_iter))
    return jax.lax.while_loop(lambda c: c[1].any() & (c[3] < max_iter), step, start)[0]


def _stride(done: jax.Array) -> jax.Array:
    """The longer a subject takes, the slower its slowest direction, and the more a long step helps.

    This growth turns k plain sweeps into a few times √k, as momentum does.
    """
    return jnp.clip(2 * done / (done + 6), 1, 1.9)


def _has_gaps(batch: Observations) -> jax.Array | bool:
    """Whether any image that is present has an unobserved pixel inside its subject's window."""
    if batch.pixels is None or batch.present is None or batch.window is None:
        return batch.pixels is not None
    room = product([(each > 0).sum(1, jnp.int32) for each in (batch.present, *batch.window)])
    return (flat(batch.pixels).sum(1, jnp.int32) != room).any()
