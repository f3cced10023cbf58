"""`fit`, `encode`, `decompose` and `objective`: their arguments, defaults and checks."""

import warnings
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from imtl_jax.compiler.program import program
from imtl_jax.core import checks, paper_schedule, solver, span, stopping
from imtl_jax.core.cohort import Resident
from imtl_jax.core.constraints import Constraint
from imtl_jax.core.encoding import ENCODING_STEPS, Encoding, encoding_tol, solve_subjects
from imtl_jax.core.individual import Individual, IndividualLayers
from imtl_jax.core.layers import Layers, individual_images, layer_products, population
from imtl_jax.core.numerics import where
from imtl_jax.core.objective import penalised_loss
from imtl_jax.core.sharding import following
from imtl_jax.core.state import FitResult, Status, Structure
from imtl_jax.core.subjects import prepare

RANK = 12
MAX_ITER = 1000
TOL = 1e-4
CANCELLING = (
    "the shared layers mostly cancel each other: apart they have {ratio:,.0f} times the energy of "
    "their sum, so one alone means little. Try a lower rank, or Sparse() or LowRank(k), whose "
    "ridge holds them back; `stability` says which layers replicate."
)
_MOST_CANCELLATION = 10


def fit(
    key: jax.Array,
    images: ArrayLike,
    *,
    rank: int | None = None,
    penalty: ArrayLike = 1.0,
    individual: bool | Individual = True,
    constraint: Constraint = None,
    observed: ArrayLike | None = None,
    starts: int = 1,
    init: Layers | None = None,
    tol: ArrayLike | None = None,
    max_iter: int = MAX_ITER,
    schedule: Literal["fast", "paper"] = "fast",
) -> FitResult:
    """Splits images into layers that the subjects share and a layer of each one's own.

    The paper's model minimises
    `Σ ‖X[n, m] - Σ_r w[n, r] B[m, r] - S[n]‖² + penalty Σ <B[m, r]/‖B[m, r]‖, S[n]>²`.
    Other kinds of individual layer are held apart from the whole span of the shared ones.
    Pure: it works under `jit` and `vmap`, and keeps images that are sharded over subjects so.

    Args:
        key: Seeds the start.
        images: `(N, M, p_1, ..., p_D)`.
        rank: The number R of shared layers: by default that of `init`, else 12.
        penalty: λ, which has no unit. It holds the two kinds of layer apart.
        individual: The kind of individual layer: `Sparse()`, `LowRank(k)` or an `Individual` of
            your own. True is the paper's, one outer product for all modalities. False is none.
        constraint: "nonnegative" keeps the weights and every factor at 0 or above. Or a pure
            function that takes one factor `(p_d,)`, of a basis or an individual layer, to the
            nearest that is allowed; the weights are then free. Only for `individual` True or False.
        observed: `(N, M)` or the images' shape, false where data are missing.
        starts: How many starts to run, keeping the lowest objective.
        init: Layers of these subjects to start from instead.
        tol: Stop once an iteration lowers the objective by less than this share (1e-4). On the
            paper's schedule, once the mean squared change of the reconstruction is below it (1e-3).
        max_iter: The limit on iterations.
        schedule: "paper" runs Algorithm 1's inner loops to its absolute tolerances.

    Raises:
        ValueError: For unsuitable shapes or options and, outside `jit`, pixels that are not
            finite. Under `jit` those give the status `NOT_FINITE`.

    Warns:
        RuntimeWarning: Outside `jit`, with the status `STEP_FAILED`, or if layers mostly cancel.
    """
    x, mask = checks.as_images(images, observed)
    if schedule not in ("fast", "paper"):
        raise ValueError(f"schedule must be 'fast' or 'paper', not {schedule!r}")
    init, rank = check_start(init, rank, starts, x)
    if tol is None:
        tol = TOL if schedule == "fast" else paper_schedule.OUTER_TOL
    result = following(
        x,
        fit_resident,
        key,
        x,
        mask,
        init,
        checks.as_scalar("penalty", penalty, x.dtype),
        checks.as_scalar("tol", tol, x.dtype),
        rank=rank,
        individual=checks.as_individual(individual, constraint, schedule),
        starts=checks.check_count("starts", starts),
        max_iter=checks.check_count("max_iter", max_iter),
        as_printed=schedule == "paper",
        constraint=checks.as_constraint(constraint, x.shape[2:]),
    )
    return reported(result, x, mask)


def encode(
    bases: Sequence[ArrayLike],
    images: ArrayLike,
    *,
    penalty: ArrayLike = 1.0,
    individual: bool | Individual = True,
    constraint: Constraint = None,
    observed: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    max_iter: int = ENCODING_STEPS,
) -> Layers:
    """The weights and individual layers of new subjects, on bases that stay as they are.

    No subject's result depends on the others. It is differentiable in the bases, the images and
    the penalty, with memory that does not grow with the iterations.

    Args:
        bases: D arrays `(M, p_d, R)`.
        images: `(N, M, p_1, ..., p_D)`.
        penalty: As in `fit`.
        individual: As in `fit`.
        constraint: As in `fit`. Gradients hold under "nonnegative"; a function has none.
        observed: As in `fit`.
        tol: A subject stops once a step gains less than this share of its own layer's energy.
            The default is 2e-9 in float32 and 3e-20 in float64.
        max_iter: The limit on steps. Gradients assume that it was not reached.

    Warns:
        RuntimeWarning: Outside `jit`, if a subject did not converge. See `encode_with_status`.
    """
    layers, converged, _ = encode_with_status(
        bases,
        images,
        penalty=penalty,
        individual=individual,
        constraint=constraint,
        observed=observed,
        tol=tol,
        max_iter=max_iter,
    )
    if checks.fails(converged.all()):
        warnings.warn(
            f"{int((~converged).sum())} of {len(converged)} subjects' layers did not converge in "
            f"max_iter={max_iter} steps, first those of subject {int(converged.argmin())}",
            RuntimeWarning,
            stacklevel=2,
        )
    return layers


def encode_with_status(
    bases: Sequence[ArrayLike],
    images: ArrayLike,
    *,
    penalty: ArrayLike = 1.0,
    individual: bool | Individual = True,
    constraint: Constraint = None,
    observed: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    max_iter: int = ENCODING_STEPS,
) -> Encoding:
    """`encode`, giving `layers` with each subject's `converged` and `steps`, and no warning.

    The arguments are those of `encode`.
    """
    x, mask = checks.as_images(images, observed)
    found = following(
        x,
        solve_subjects,
        checks.as_bases(bases, x),
        x,
        mask,
        checks.as_scalar("penalty", penalty, x.dtype),
        checks.as_scalar("tol", encoding_tol(x.dtype) if tol is None else tol, x.dtype),
        np.int32(checks.check_count("max_iter", max_iter)),
        individual=checks.as_individual(individual, constraint),
        constraint=checks.as_constraint(constraint, x.shape[2:]),
    )
    checks.explain_failure(_all_finite(found.layers), x, mask)
    return found


class Parts(NamedTuple):
    """What `decompose` gives. They add up to the images, where those are observed."""

    shared: jax.Array
    own: jax.Array
    rest: jax.Array


def decompose(layers: Layers, images: ArrayLike, *, observed: ArrayLike | None = None) -> Parts:
    """The `shared` part of `images`, each subject's `own` part, and the `rest`, in that shape.

    Args:
        layers: Of these subjects, from `fit` or `encode`, with any kind of individual layer.
        images: `(N, M, p_1, ..., p_D)`.
        observed: As in `fit`. The rest is zero where data are missing.
    """
    x, mask = checks.as_images(images, observed)
    return following(x, _decompose, checks.as_layers(layers, x), x, mask)


def objective(
    layers: Layers,
    images: ArrayLike,
    *,
    penalty: ArrayLike = 1.0,
    observed: ArrayLike | None = None,
) -> jax.Array:
    """What `fit` minimises. A missing image counts in neither the error nor the penalty.

    It is taken at these `layers`, and the other arguments are those of `fit`.
    """
    x, mask = checks.as_images(images, observed)
    scalar = checks.as_scalar("penalty", penalty, x.dtype)
    return following(x, _objective, checks.as_layers(layers, x), x, mask, scalar)


def check_start(
    init: Layers | None, rank: int | None, starts: int, images: jax.Array
) -> tuple[Layers | None, int]:
    """The layers to start from, if any, and the rank."""
    if init is None:
        return None, checks.check_count("rank", RANK if rank is None else rank)
    init = checks.as_layers(init, images)
    if starts != 1 or rank not in (None, init.weights.shape[1]):
        raise ValueError(
            f"init is one start of rank {init.weights.shape[1]}, which contradicts "
            f"rank={rank}, starts={starts}"
        )
    return init, init.weights.shape[1]


def reported(result: FitResult, images: jax.Array, observed: jax.Array | None) -> FitResult:
    """The result, after the error or the warning that its status calls for outside `jit`."""
    if not isinstance(result.status, jax.core.Tracer):
        checks.explain_failure(int(result.status) != Status.NOT_FINITE, images, observed)
        if int(result.status) == Status.STEP_FAILED:
            warnings.warn(stopping.STEP_FAILED, RuntimeWarning, stacklevel=3)
        elif (ratio := _cancellation(result.layers)) > _MOST_CANCELLATION:
            warnings.warn(CANCELLING.format(ratio=ratio), RuntimeWarning, stacklevel=3)
    return result


def _cancellation(layers: Layers) -> float:
    """The shared layers' summed energy over that of their sum. It is 1 if they are orthogonal."""
    if not layers.weights.is_fully_addressable:
        return 1.0
    weights = np.asarray(layers.weights, float)
    terms = weights.T @ weights * layer_products(layers.bases, layers.bases)
    return float(terms.trace() / terms.sum()) if terms.sum() > 0 else 1.0


@program(
    remember=True,
    static_argnames=("rank", "individual", "starts", "max_iter", "as_printed", "constraint"),
)
def fit_resident(
    key: jax.Array,
    images: jax.Array,
    observed: jax.Array | None,
    init: Layers | None,
    penalty: jax.Array,
    tol: jax.Array,
    *,
    rank: int,
    individual: bool | Individual,
    starts: int,
    max_iter: int,
    as_printed: bool,
    constraint: Constraint = None,
) -> FitResult:
    """`fit` without its checks: Algorithm 1 as one compiled program."""
    cohort = Resident(prepare(images, observed))
    model = Structure(individual, constraint, observed is not None)

    def run(key: jax.Array) -> FitResult:
        if as_printed:
            return paper_schedule.solve(key, cohort, init, rank, model, max_iter, penalty, tol)
        state = solver.begin(key, cohort, init, rank, model, max_iter)
        return solver.solve(cohort, state, penalty, tol)

    if starts == 1:
        return run(key)
    results = jax.lax.map(run, start_keys(key, starts))  # In turn, to save memory.
    best = jnp.nanargmin(results.objective)
    return jax.tree.map(lambda each: each[best], results)


def start_keys(key: jax.Array, starts: int) -> jax.Array:
    """A key for each start. The first is `key` itself, so that more starts never do worse."""
    return jnp.concatenate([key[None], jax.random.split(key, starts - 1)])


@program
def _objective(
    layers: Layers, images: jax.Array, observed: jax.Array | None, penalty: jax.Array
) -> jax.Array:
    if isinstance(layers.individual, IndividualLayers):
        return span.loss(layers, images, observed, penalty)
    return penalised_loss(layers, prepare(images, observed), penalty)


@program
def _decompose(layers: Layers, images: jax.Array, observed: jax.Array | None) -> Parts:
    shared, own = (
        population(layers),
        jnp.broadcast_to(individual_images(layers.individual), images.shape),
    )
    rest = images - shared - own
    return Parts(shared, own, rest if observed is None else where(observed, rest, 0))


@program
def _all_finite(tree: Any) -> jax.Array:
    return jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(tree)]).all()
