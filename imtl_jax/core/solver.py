"""Algorithm 1 on the default schedule: `begin`, `step` while the state is running, `finish`.

These three hand an `Individual` kind on to `span_solver.py`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from imtl_jax.compiler.program import program
from imtl_jax.core import span_solver, stopping
from imtl_jax.core.canonical import canonical
from imtl_jax.core.cohort import Cohort
from imtl_jax.core.constraints import Constraint
from imtl_jax.core.individual import Individual
from imtl_jax.core.layers import Factors, Layers, blank_layers
from imtl_jax.core.objective import overlap, penalised_loss
from imtl_jax.core.passes import over_totals, pool_filled, read_filled
from imtl_jax.core.starts import allowed, start_individual, start_projections, start_weights
from imtl_jax.core.state import FitResult, State, Structure, first_state
from imtl_jax.core.state import Status as Status  # Pickles name it and `FitResult` here.
from imtl_jax.core.subjects import Observations, confined, pool, project, suited
from imtl_jax.core.updates import (
    update_bases,
    update_individual,
    update_weights,
    weights_normal,
    weights_target,
)

SubjectRows = tuple[jax.Array, Factors]  # Their weights and their individual factors.


def solve(cohort: Cohort, state: State, penalty: jax.Array, tol: jax.Array) -> FitResult:
    """Algorithm 1, from a state that `begin` made."""
    state = jax.lax.while_loop(running, lambda state: step(cohort, state, penalty, tol), state)
    return finish(cohort, state, penalty)


def begin(
    key: jax.Array, cohort: Cohort, init: Layers | None, rank: int, model: Structure, max_iter: int
) -> State:
    """Step 1: the bases, then each subject's weights and own layer. `init` stands in for them."""
    if isinstance(model.individual, Individual):
        return span_solver.begin(key, cohort, init, rank, model, max_iter)
    if init is not None:
        return begin_at(cohort, allowed(init, model), model, max_iter, fresh=False)
    bases, projected = start_projections(key, cohort, rank, model.constraint)
    return begin_at(cohort, blank_layers(bases, cohort.shape[0]), model, max_iter, True, projected)


def step(cohort: Cohort, state: State, penalty: jax.Array, tol: jax.Array) -> State:
    """Steps 2 to 4: the weights and individual layers, then the bases, then the stopping rule."""
    if isinstance(state.model.individual, Individual):
        return span_solver.step(cohort, state, penalty, tol)
    state, due = _open_step(state, penalty)
    bases, model = state.layers.bases, state.model
    rows, sums = cohort.visit(_improve_rows, _rows(state.layers), bases, penalty, due, model=model)
    return _improve_bases(state._replace(layers=_join(rows, bases)), sums, cohort.present, tol)


def finish(cohort: Cohort, state: State, penalty: jax.Array, keep: bool = True) -> FitResult:
    """Measures the objective, and puts the layers in canonical form. `keep` is `span_solver`'s."""
    if isinstance(state.model.individual, Individual):
        return span_solver.finish(cohort, state, penalty, keep)
    _, objective = cohort.visit(_measure, _rows(state.layers), state.layers.bases, penalty)
    return _result(stopping.at_penalty(state, penalty), objective)


class _Sums(NamedTuple):
    """What a visit adds up over subjects. No size depends on N."""

    pooled: jax.Array  # (R, M, p_1, ..., p_D)
    gain: jax.Array  # ()
    broken: jax.Array  # () how many subjects had a candidate that was not finite
    objective: jax.Array  # () before the visit's updates; -inf if not measured


def _improve_rows(
    batch: Observations,
    rows: SubjectRows,
    bases: Factors,
    penalty: jax.Array,
    due: jax.Array,
    model: Structure,
) -> tuple[SubjectRows, _Sums]:
    """The subjects' half of a step: project, solve for the weights, take MBI steps, pool."""
    batch = suited(batch, model.constraint)
    layers, present = confined(_join(rows, bases), batch), batch.present
    if batch.pixels is None:
        target = project(batch.images, bases)
        unknown = jnp.full((), -jnp.inf, penalty.dtype)
        objective = jax.lax.cond(
            due, lambda: penalised_loss(layers, batch, penalty), lambda: unknown
        )
    else:  # Gains on filled pixels are only lower bounds, but filling measures the error anyway.
        target, total, error = read_filled(batch, layers, bases)
        batch, objective = batch._replace(total=total), error + penalty * overlap(layers, present)

    target = weights_target(layers, target, present) if model.individual else target
    normal = weights_normal(bases, present, batch.window)
    layers, gains = update_weights(layers, target, normal, model.constraint)
    broken = jnp.zeros(len(gains), bool)
    if model.individual:
        improve = functools.partial(_improve_individual, bases, penalty, model.constraint)
        given = (_rows(layers), present, batch.window, gains, broken)
        individual, gains, broken = over_totals(improve, batch, given)
        layers = layers._replace(individual=individual)

    if batch.pixels is None:
        pooled = pool(batch.images, layers.weights)
    else:
        pooled = pool_filled(batch, layers, layers.weights)
    return _rows(layers), _Sums(pooled, gains.sum(), broken.sum(dtype=gains.dtype), objective)


def _improve_individual(
    bases: Factors, penalty: jax.Array, constraint: Constraint, total: jax.Array, given: tuple
) -> tuple[Factors, jax.Array, jax.Array]:
    """D MBI steps for each subject. It adds to the gains `(N,)` that it is given."""
    (weights, individual), present, window, gains, broken = given

    def mbi(_: jax.Array, carry: tuple) -> tuple:
        layers = Layers(weights, bases, carry[0])
        update = update_individual(layers, total, present, penalty, window, constraint)
        return update.layers.individual, carry[1] + update.gain, update.broken

    return jax.lax.fori_loop(0, len(bases), mbi, (individual, gains, broken))


@program
def _improve_bases(state: State, sums: _Sums, present: jax.Array | None, tol: jax.Array) -> State:
    """The modalities' half of a step: D MBI steps each, on the pooled images."""
    penalty = state.penalty if state.model.individual else None

    def mbi(_: jax.Array, carry: tuple) -> tuple:
        bases, damping, progress = carry
        layers = state.layers._replace(bases=bases)
        update, damping, forgone = update_bases(
            layers, sums.pooled, present, penalty, damping, state.model.constraint
        )
        progress = progress._replace(
            gain=progress.gain + update.gain.sum(),
            forgone=forgone.sum(),
            broken=(sums.broken > 0) | update.broken.any(),
        )
        return update.layers.bases, damping, progress

    bases = state.layers.bases
    progress = stopping.Progress(sums.objective, sums.gain, sums.gain, sums.broken > 0)
    bases, damping, progress = jax.lax.fori_loop(
        0, len(bases), mbi, (bases, state.damping, progress)
    )
    state = state._replace(layers=state.layers._replace(bases=bases), damping=damping)
    return stopping.judge(state, progress, tol)


def begin_at(
    cohort: Cohort,
    layers: Layers,
    model: Structure,
    max_iter: int,
    fresh: bool,
    projected: jax.Array | None = None,
) -> State:
    """The state at these layers. It starts blank individual layers, and if `fresh` the weights."""
    rows, _ = cohort.visit(
        _start_rows, (_rows(layers), projected), layers.bases, fresh=fresh, model=model
    )
    return first_state(_join(rows, layers.bases), model, max_iter)


@jax.jit
def running(state: State) -> jax.Array:
    return state.running


@jax.jit
def _open_step(state: State, penalty: jax.Array) -> tuple[State, jax.Array]:
    state = stopping.at_penalty(state, penalty)
    return state, stopping.measurement_due(state)


@program
def _result(state: State, objective: jax.Array) -> FitResult:
    return stopping.result(state, canonical(state.layers, state.model.constraint), objective)


def _start_rows(
    batch: Observations, given: tuple, bases: Factors, fresh: bool, model: Structure
) -> tuple[SubjectRows, None]:
    (rows, projected), batch = given, suited(batch, model.constraint)
    layers = confined(_join(rows, bases), batch)
    if fresh:
        layers = start_weights(layers, batch, model.constraint, projected)
    if model.individual:
        layers = start_individual(layers, batch, model.constraint)
    return _rows(layers), None


def _measure(
    batch: Observations, rows: SubjectRows, bases: Factors, penalty: jax.Array
) -> tuple[None, jax.Array]:
    return None, penalised_loss(_join(rows, bases), batch, penalty)


def _rows(layers: Layers) -> SubjectRows:
    return layers.weights, layers.individual


def _join(rows: SubjectRows, bases: Factors) -> Layers:
    return Layers(rows[0], bases, rows[1])
