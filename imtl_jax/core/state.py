"""What the solver carries from step to step, and what it returns."""

import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from imtl_jax.compiler.traces import storable
from imtl_jax.core.constraints import Constraint
from imtl_jax.core.individual import Individual
from imtl_jax.core.layers import Factors, Layers

START_DAMPING = 0.25


class Status(enum.IntEnum):
    """Why a fit stopped."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    NOT_FINITE = 2
    STEP_FAILED = 3  # The layers are finite, but a step was not, or it raised the objective.


@storable
class FitResult(NamedTuple):
    """What `fit` returns.

    Attributes:
        layers: In canonical form.
        objective: Its final value.
        history: The objective at the start and after each iteration.
        iterations: How many were taken.
        status: `CONVERGED`, `ITERATION_LIMIT`, `NOT_FINITE` or `STEP_FAILED` of `Status`.
    """

    layers: Layers  # in canonical form
    objective: jax.Array  # ()
    history: jax.Array  # (max_iter + 1,) at the start and after each iteration; then constant
    iterations: jax.Array  # ()
    status: jax.Array  # () a `Status`

    @property
    def converged(self) -> jax.Array:
        """Whether the stopping rule was met."""
        return self.status == Status.CONVERGED.value


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Structure:
    """The choices that hold for a whole fit. They are static under `jit`."""

    individual: bool | Individual = True
    constraint: Constraint = None
    masked: bool = False


class Proposal(NamedTuple):
    """The bases that the next step will measure, for an `Individual` kind."""

    bases: Factors
    plain: Factors  # The same step without momentum.
    streak: jax.Array  # () steps taken in a row; below zero, how many have failed
    calm: jax.Array  # () steps in a row that changed the objective by less than the tolerance


class State(NamedTuple):
    """The solver between two steps: a pytree of arrays whose shapes never change.

    `layers` are not yet in canonical form. `history` has the objective after each of the
    `iterations`, and `penalty` is the last step's. `damping`, `measured`, `settled`, `broken`,
    `risen`, `trial` and `model` are the solver's own bookkeeping.
    """

    layers: Layers  # not in canonical form
    damping: jax.Array  # (M, D) of the basis steps
    history: jax.Array  # (max_iter + 1,) the objective; steps beyond it share the last entry
    measured: jax.Array  # () the objective when last computed from the residual, or infinity
    iterations: jax.Array  # ()
    settled: jax.Array  # () bool: the last step met the stopping rule
    broken: jax.Array  # () bool: a candidate of the last step was not finite
    risen: jax.Array  # () bool: some step raised the objective
    penalty: jax.Array  # () that of the last step
    model: Structure
    trial: Proposal | None = None

    @property
    def objective(self) -> jax.Array:
        """The objective after the last step, at that step's penalty. Infinite before the first."""
        index = jnp.minimum(self.iterations, self.history.shape[-1] - 1)[..., None]
        return jnp.take_along_axis(self.history, index, axis=-1, mode="clip")[..., 0]

    @property
    def running(self) -> jax.Array:
        """Whether `fit` would take another step."""
        sound = (self.iterations == 0) | jnp.isfinite(self.objective) & ~self.risen
        return sound & ~self.settled & (self.iterations + 1 < self.history.shape[-1])


def first_state(layers: Layers, model: Structure, max_iter: int) -> State:
    """The state before any step, with the layers as they are."""
    dtype, no = layers.weights.dtype, jnp.zeros((), bool)
    return State(
        layers=layers,
        damping=jnp.full((len(layers.bases[0]), len(layers.bases)), START_DAMPING, dtype),
        history=jnp.full(max_iter + 1, jnp.inf, dtype),
        measured=jnp.full((), jnp.inf, dtype),
        iterations=jnp.zeros((), jnp.int32),
        settled=no,
        broken=no,
        risen=no,
        penalty=jnp.zeros((), dtype),
        model=model,
    )


Model = Structure  # The name under which release 2 pickled it.
