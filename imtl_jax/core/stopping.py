"""How the solver follows its objective, and when it stops.

Measuring the objective costs a pass over the images, so it is followed by subtracting each step's
gain, and measured only now and then. A measurement also tests the gains that were claimed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from imtl_jax.core.individual import IndividualLayers
from imtl_jax.core.layers import Layers, individual_energy, population_energy
from imtl_jax.core.numerics import epsilon, where
from imtl_jax.core.state import FitResult, State, Status

_REMEASURE = 0.05  # After a fall to this share, subtracting further gains would cancel.

STEP_FAILED = (
    "the fit stopped at a step that was not finite or that raised the objective, so its layers "
    "may be far from the best. Try a smaller penalty, pixels nearer to 1 in size, or float64."
)


class Progress(NamedTuple):
    """What one iteration found."""

    measured: jax.Array  # () the objective before it, or minus infinity if that was not measured
    gain: jax.Array  # () what its steps took off the objective
    forgone: jax.Array  # () what basis steps promised but overshot; more damping will collect it
    broken: jax.Array  # () bool: a candidate was not finite


def at_penalty(state: State, penalty: jax.Array) -> State:
    """Forgets the last measurement if the penalty has changed, as it was of another objective."""
    measured = where(penalty == state.penalty, state.measured, jnp.inf)
    return state._replace(measured=measured, penalty=penalty)


def measurement_due(state: State) -> jax.Array:
    return _entry(state, 0) <= _REMEASURE * state.measured


def judge(state: State, progress: Progress, tol: jax.Array) -> State:
    """Records an iteration, whose layers `state` holds, and applies the stopping rule."""
    fresh = progress.measured != -jnp.inf
    before = where(fresh, progress.measured, _entry(state, 0))
    after = jnp.maximum(before - progress.gain, 0)

    # Either little was there to gain, beyond the rounding of the images' projections...
    noise = (2 * epsilon(after)) ** 2 * _energy(state.layers)
    little_left = progress.gain + progress.forgone <= tol * after + noise
    # ...or the gains claimed since the last measurement were rounding themselves.
    stalled = fresh & (before >= state.measured)
    return record(state, before, after)._replace(
        measured=where(fresh, before, state.measured),
        settled=little_left | stalled,
        broken=progress.broken,
        risen=state.risen | rose(state, progress.measured),
    )


def rose(state: State, measured: jax.Array) -> jax.Array:
    """Whether the objective is above what it was a step earlier, by more than rounding explains.

    At a singular Gram matrix the ridge lets rounding move the fit by a share `√ε` of its terms.
    """
    eps = epsilon(measured)
    rounding = eps**0.5 * state.measured + eps * _energy(state.layers)
    return measured > _entry(state, -1) + rounding


def record(state: State, before: jax.Array, after: jax.Array) -> State:
    """Counts an iteration, and enters the objective on either side of it."""
    index = lax.iota(state.iterations.dtype, len(state.history))
    history = jnp.where(index == state.iterations, before, state.history)
    history = jnp.where(index == jnp.minimum(state.iterations + 1, len(index) - 1), after, history)
    return state._replace(history=history, iterations=state.iterations + 1)


def result(state: State, layers: Layers, objective: jax.Array) -> FitResult:
    last = jnp.minimum(state.iterations, len(state.history) - 1)
    past = jnp.arange(len(state.history), dtype=jnp.int32) < last
    return FitResult(
        layers=layers,
        objective=objective,
        history=where(past, state.history, jnp.broadcast_to(objective, past.shape)),
        iterations=state.iterations,
        status=status(state, objective),
    )


def status(state: State, objective: jax.Array) -> jax.Array:
    """The `Status` of a fit whose last measurement gave `objective`."""
    finite = jnp.isfinite(objective) & (jnp.isfinite(_entry(state, 0)) | (state.iterations == 0))
    verdict = jnp.full((), Status.ITERATION_LIMIT.value, jnp.int32)
    for holds, found in (
        (state.settled, Status.CONVERGED),
        (state.broken | state.risen | rose(state, objective), Status.STEP_FAILED),
        (~finite, Status.NOT_FINITE),
    ):
        verdict = where(~holds, verdict, found.value)
    return verdict


def _entry(state: State, offset: int) -> jax.Array:
    """The history's entry now (0) or a step earlier (-1). The slice keeps its index in bounds."""
    index = jnp.maximum(state.iterations + offset, 0)
    return lax.dynamic_index_in_dim(state.history, index, 0, False, allow_negative_indices=False)


def _energy(layers: Layers) -> jax.Array:
    own = () if isinstance(layers.individual, IndividualLayers) else layers.individual
    return population_energy(layers).sum() + (individual_energy(own).sum() if own else 0)
