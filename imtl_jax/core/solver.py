"""Algorithm 1 on the default schedule: `begin`, `iterate` while `running`, then `finish`."""

import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from imtl_jax.core.canonical import canonical
from imtl_jax.core.cohort import Cohort
from imtl_jax.core.layers import Factors, Layers, basis_energy, basis_images, blank_layers
from imtl_jax.core.numerics import epsilon
from imtl_jax.core.objective import penalised_loss
from imtl_jax.core.starts import start_bases, start_individual, start_weights
from imtl_jax.core.subjects import Subjects, complete, pool, project
from imtl_jax.core.updates import (
    START_DAMPING,
    update_bases,
    update_individual,
    update_weights,
    weights_normal,
    weights_target,
)

Rows = tuple[jax.Array, Factors]  # The subjects' own parameters: weights and individual factors.

# The objective is followed by subtracting gains, and measured anew once it has fallen to this
# share of its last measurement, before the subtraction can cancel.
_REMEASURE = 0.05


class Status(enum.IntEnum):
    """Why a fit stopped."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    NOT_FINITE = 2


class FitResult(NamedTuple):
    """What `fit` returns."""

    layers: Layers  # in canonical form
    objective: jax.Array  # ()
    history: jax.Array  # (max_iter + 1,) at the start and after each iteration; then constant
    iterations: jax.Array  # ()
    status: jax.Array  # () a `Status`

    @property
    def converged(self) -> jax.Array:
        """Whether the stopping rule was met."""
        return self.status == Status.CONVERGED.value


class State(NamedTuple):
    """All that the loop carries, and so all that a checkpoint holds."""

    layers: Layers
    damping: jax.Array  # (M, D)
    history: jax.Array  # (max_iter + 1,)
    measured: jax.Array  # () the objective when last computed from the residual
    iterations: jax.Array  # ()
    settled: jax.Array  # () bool


def begin(
    key: jax.Array, cohort: Cohort, init: Layers | None, rank: int, individual: bool, max_iter: int
) -> State:
    """The state before the first iteration, from `init` or from a start of our own."""
    layers = init or blank_layers(start_bases(key, cohort, rank), cohort.shape[0])
    rows, _ = cohort.visit(
        _start_subjects, _rows(layers), layers.bases, fresh=init is None, individual=individual
    )
    return State(
        layers=_join(rows, layers.bases),
        damping=jnp.full((cohort.shape[1], len(layers.bases)), START_DAMPING, cohort.dtype),
        history=jnp.zeros(max_iter + 1, cohort.dtype),
        measured=jnp.full((), jnp.inf, cohort.dtype),
        iterations=jnp.zeros((), jnp.int32),
        settled=jnp.zeros((), bool),
    )


def iterate(
    cohort: Cohort, state: State, penalty: jax.Array, tol: jax.Array, individual: bool
) -> State:
    """One visit to each subject for its weights and own layer, then MBI steps for the bases."""
    bases = state.layers.bases
    stale = state.history[state.iterations] <= _REMEASURE * state.measured
    rows, sums = cohort.visit(
        _improve_subjects, _rows(state.layers), bases, penalty, stale, individual=individual
    )
    state = state._replace(layers=_join(rows, bases))
    return _improve_bases(state, sums, cohort.present, penalty, tol, individual)


@jax.jit
def running(state: State) -> jax.Array:
    """Whether another iteration is due."""
    finite = jnp.isfinite(state.history[state.iterations])
    return finite & ~state.settled & (state.iterations + 1 < len(state.history))


def finish(cohort: Cohort, state: State, penalty: jax.Array) -> FitResult:
    """Measures the objective, and puts the layers in canonical form."""
    _, objective = cohort.visit(_measure, _rows(state.layers), state.layers.bases, penalty)
    done = jnp.arange(len(state.history), dtype=jnp.int32) >= state.iterations
    status = jnp.where(state.settled, Status.CONVERGED.value, Status.ITERATION_LIMIT.value)
    finite = jnp.isfinite(objective) & jnp.isfinite(state.history[state.iterations])
    return FitResult(
        layers=canonical(state.layers),
        objective=objective,
        history=jnp.where(done, objective, state.history),
        iterations=state.iterations,
        status=jnp.where(finite, status, Status.NOT_FINITE.value).astype(jnp.int32),
    )


def _start_subjects(
    subjects: Subjects, rows: Rows, bases: Factors, fresh: bool, individual: bool
) -> tuple[Rows, None]:
    layers = _join(rows, bases)
    if fresh:
        layers = start_weights(layers, subjects)
    return _rows(start_individual(layers, subjects) if individual else layers), None


class _Sums(NamedTuple):
    """What a visit adds up over subjects. No size depends on N."""

    pooled: jax.Array  # (R, M, p_1, ..., p_D)
    gain: jax.Array  # ()
    objective: jax.Array  # () before the visit's updates; -inf if not measured


def _improve_subjects(
    subjects: Subjects,
    rows: Rows,
    bases: Factors,
    penalty: jax.Array,
    stale: jax.Array,
    individual: bool,
) -> tuple[Rows, _Sums]:
    layers, present = _join(rows, bases), subjects.present
    objective = jax.lax.cond(
        stale | (subjects.pixels is not None),  # Gains on filled pixels are only lower bounds.
        lambda: penalised_loss(layers, subjects, penalty),
        lambda: jnp.full((), -jnp.inf, penalty.dtype),
    )
    subjects = complete(subjects, layers)
    target = project(subjects.images, basis_images(bases))
    if individual:
        target = weights_target(layers, target, present)
    layers, gains = update_weights(layers, target, weights_normal(bases, present))

    def step(_: jax.Array, carry: tuple[Layers, jax.Array]) -> tuple[Layers, jax.Array]:
        layers, gains = update_individual(carry[0], subjects.total, present, penalty)
        return layers, carry[1] + gains

    if individual:
        layers, gains = jax.lax.fori_loop(0, len(bases), step, (layers, gains))
    return _rows(layers), _Sums(pool(subjects.images, layers.weights), gains.sum(), objective)


@functools.partial(jax.jit, static_argnames="individual")
def _improve_bases(
    state: State,
    sums: _Sums,
    present: jax.Array | None,
    penalty: jax.Array,
    tol: jax.Array,
    individual: bool,
) -> State:
    def step(_: jax.Array, carry: tuple) -> tuple:
        layers, damping, gain, _ = carry
        layers, damping, more, forgone = update_bases(
            layers, sums.pooled, present, penalty, damping, individual
        )
        return layers, damping, gain + more, forgone

    start = (state.layers, state.damping, sums.gain, jnp.zeros_like(sums.gain))
    layers, damping, gain, forgone = jax.lax.fori_loop(0, len(state.layers.bases), step, start)

    now, fresh = state.iterations, sums.objective != -jnp.inf
    before = jnp.where(fresh, sums.objective, state.history[now])
    after = jnp.maximum(before - gain, 0)
    # Below these, a gain is the rounding of the images' projections, or is not borne out at all.
    rounding = (2 * epsilon(gain)) ** 2 * jnp.sum(
        layers.weights**2 * basis_energy(layers.bases).sum(axis=0, keepdims=True)
    )
    stalled = fresh & (sums.objective >= state.measured)
    return State(
        layers=layers,
        damping=damping,
        history=state.history.at[now].set(before).at[now + 1].set(after),
        measured=jnp.where(fresh, sums.objective, state.measured),
        iterations=now + 1,
        settled=(gain + forgone <= tol * after + rounding) | stalled,
    )


def _measure(
    subjects: Subjects, rows: Rows, bases: Factors, penalty: jax.Array
) -> tuple[None, jax.Array]:
    return None, penalised_loss(_join(rows, bases), subjects, penalty)


def _rows(layers: Layers) -> Rows:
    return layers.weights, layers.individual


def _join(rows: Rows, bases: Factors) -> Layers:
    return Layers(rows[0], bases, rows[1])
