"""`begin`, `step` and `finish`: the solver as pure functions over a state."""

import jax
from jax.typing import ArrayLike

from imtl_jax.compiler.program import program
from imtl_jax.core import checks, solver
from imtl_jax.core.api import MAX_ITER, TOL, check_start, reported
from imtl_jax.core.cohort import Resident
from imtl_jax.core.constraints import Constraint
from imtl_jax.core.individual import Individual
from imtl_jax.core.layers import Layers
from imtl_jax.core.sharding import following
from imtl_jax.core.state import FitResult, State, Structure
from imtl_jax.core.subjects import prepare


def begin(
    key: jax.Array,
    images: ArrayLike,
    *,
    rank: int | None = None,
    individual: bool | Individual = True,
    constraint: Constraint = None,
    observed: ArrayLike | None = None,
    init: Layers | None = None,
    max_iter: int = MAX_ITER,
) -> State:
    """The state before the first step. The arguments are `fit`'s, which computes the same as

        state = begin(key, images, rank=rank)
        state = lax.while_loop(lambda s: s.running, lambda s: step(s, images), state)
        result = finish(state, images)

    The state remembers `individual` and `constraint`. It holds no pixels, so give `step` and
    `finish` the same `images` and `observed`. All three work under `jit`, `vmap` and `lax.scan`.
    """
    x, mask = checks.as_images(images, observed)
    init, rank = check_start(init, rank, 1, x)
    constraint = checks.as_constraint(constraint, x.shape[2:])
    model = Structure(checks.as_individual(individual, constraint), constraint, mask is not None)
    max_iter = checks.check_count("max_iter", max_iter)
    return following(x, _begin, key, x, mask, init, rank=rank, model=model, max_iter=max_iter)


def step(
    state: State,
    images: ArrayLike,
    *,
    penalty: ArrayLike = 1.0,
    observed: ArrayLike | None = None,
    tol: ArrayLike = TOL,
) -> State:
    """One iteration: the weights, the individual layers, the bases. It never raises the objective.

    It steps even if the state has stopped `running`: `tol` only sets that flag. The penalty may
    change from step to step. To go on from layers that you have changed, `begin` with `init`.
    `state` comes from `begin` or a step, and the other arguments are those of `fit`.
    """
    x, mask = _checked(state, images, observed)
    scalars = checks.as_scalar("penalty", penalty, x.dtype), checks.as_scalar("tol", tol, x.dtype)
    return following(x, _step, state, x, mask, *scalars)


def finish(
    state: State,
    images: ArrayLike,
    *,
    penalty: ArrayLike = 1.0,
    observed: ArrayLike | None = None,
) -> FitResult:
    """The layers in canonical form, with their objective and status. Failures are as in `fit`.

    The arguments are those of `step`.
    """
    x, mask = _checked(state, images, observed)
    result = following(x, _finish, state, x, mask, checks.as_scalar("penalty", penalty, x.dtype))
    return reported(result, x, mask)


def _checked(
    state: State, images: ArrayLike, observed: ArrayLike | None
) -> tuple[jax.Array, jax.Array | None]:
    if not isinstance(state, State):
        raise TypeError(f"state must come from begin or step, but is a {type(state).__name__}")
    x, mask = checks.as_images(images, observed)
    checks.as_layers(state.layers, x)
    if x.dtype != state.history.dtype:
        raise ValueError(f"the state is for images of {state.history.dtype}, not {x.dtype}")
    if state.model.masked != (mask is not None):
        raise ValueError("begin, step and finish must be given the same observed=")
    return x, mask


@program(static_argnames=("rank", "model", "max_iter"))
def _begin(
    key: jax.Array,
    images: jax.Array,
    observed: jax.Array | None,
    init: Layers | None,
    rank: int,
    model: Structure,
    max_iter: int,
) -> State:
    return solver.begin(key, Resident(prepare(images, observed)), init, rank, model, max_iter)


@program
def _step(
    state: State, images: jax.Array, observed: jax.Array | None, penalty: jax.Array, tol: jax.Array
) -> State:
    return solver.step(Resident(prepare(images, observed)), state, penalty, tol)


@program
def _finish(
    state: State, images: jax.Array, observed: jax.Array | None, penalty: jax.Array
) -> FitResult:
    return solver.finish(Resident(prepare(images, observed)), state, penalty)
