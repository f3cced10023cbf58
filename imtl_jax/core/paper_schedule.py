"""Algorithm 1 with the paper's own schedule and absolute tolerances, from the same updates."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp

from imtl_jax.core import solver, stopping
from imtl_jax.core.cohort import Resident
from imtl_jax.core.constraints import Constraint
from imtl_jax.core.layers import Layers, reconstruct
from imtl_jax.core.objective import penalised_loss
from imtl_jax.core.passes import complete
from imtl_jax.core.starts import allowed, start_individual
from imtl_jax.core.state import FitResult, State, Structure, first_state
from imtl_jax.core.subjects import Observations, pool, project
from imtl_jax.core.updates import (
    keep_where,
    update_bases,
    update_individual,
    update_weights,
    weights_normal,
    weights_target,
)

OUTER_TOL = 1e-3
_INNER_TOL = 1e-4
_INNER_LIMIT = 500  # The paper has none, but its tolerances can lie below the rounding of pixels.


def solve(
    key: jax.Array,
    cohort: Resident,
    init: Layers | None,
    rank: int,
    model: Structure,
    max_iter: int,
    penalty: jax.Array,
    tol: jax.Array,
) -> FitResult:
    """The outer loop. Individual layers that are not given start within the first iteration."""
    cohort = Resident(cohort.batch._replace(window=None))
    if init is None:
        shared_only = dataclasses.replace(model, individual=False)
        state = solver.begin(key, cohort, None, rank, shared_only, max_iter)._replace(model=model)
    else:
        state = first_state(allowed(init, model), model, max_iter)
    iterate = functools.partial(iterate_as_printed, cohort.batch, penalty=penalty, tol=tol)
    return solver.finish(cohort, jax.lax.while_loop(solver.running, iterate, state), penalty)


def iterate_as_printed(
    batch: Observations, state: State, penalty: jax.Array, tol: jax.Array
) -> State:
    """Steps 2 to 4: the modality layers until they settle, then the individual ones."""
    old, constraint = state.layers, state.model.constraint
    filled = complete(batch, old)
    layers, damping, broken = _modality_layers(filled, old, state.damping, penalty, constraint)
    if state.model.individual:
        started = start_individual(layers, batch, constraint)
        layers, also = _individual_layers(filled, started, penalty, constraint)
        broken |= also
    before, after = (penalised_loss(each, batch, penalty) for each in (old, layers))
    settled = jnp.mean((reconstruct(layers) - reconstruct(old)) ** 2) <= tol
    state = state._replace(layers=layers, damping=damping, measured=before, penalty=penalty)
    state = stopping.record(state, before, after)
    return state._replace(settled=settled, broken=broken, risen=stopping.rose(state, after))


def _modality_layers(
    batch: Observations,
    layers: Layers,
    damping: jax.Array,
    penalty: jax.Array,
    constraint: Constraint,
) -> tuple[Layers, jax.Array, jax.Array]:
    """Step 2: the weights, then one MBI step a modality, repeated."""
    images, present = batch.images, batch.present
    entries = layers.weights.shape[1] * math.prod(images.shape[1:])

    def step(carry: tuple) -> tuple:
        old, damping, _, _, count = carry
        target = weights_target(old, project(images, old.bases), present)
        new, _ = update_weights(old, target, weights_normal(old.bases, present), constraint)
        pooled = pool(images, new.weights)
        (new, _, broken), damping, _ = update_bases(
            new, pooled, present, penalty, damping, constraint
        )
        moved = sum(jnp.sum((a - b) ** 2) for a, b in zip(new.bases, old.bases, strict=True))
        change = jnp.mean((new.weights - old.weights) ** 2) + moved / entries
        # The first weights were fitted to these very bases, so their standing still means nothing.
        return new, damping, broken.any(), (change > _INNER_TOL) | (count == 0), count + 1

    start = (layers, damping, jnp.zeros((), bool), True, 0)
    return jax.lax.while_loop(lambda c: c[3] & (c[4] < _INNER_LIMIT), step, start)[:3]


def _individual_layers(
    batch: Observations, layers: Layers, penalty: jax.Array, constraint: Constraint
) -> tuple[Layers, jax.Array]:
    """Step 3: MBI steps for each subject until its own layer settles."""
    pixels = math.prod(batch.images.shape[2:])

    def step(carry: tuple) -> tuple:
        old, _, moving, count = carry
        new, _, broken = update_individual(
            old, batch.total, batch.present, penalty, None, constraint
        )
        pairs = zip(new.individual, old.individual, strict=True)
        change = sum(jnp.sum((a - b) ** 2, axis=1) for a, b in pairs) / pixels
        return keep_where(moving, new, old), broken.any(), moving & (change > _INNER_TOL), count + 1

    start = (layers, jnp.zeros((), bool), jnp.ones(len(layers.weights), bool), 0)
    return jax.lax.while_loop(lambda c: c[2].any() & (c[3] < _INNER_LIMIT), step, start)[:2]
