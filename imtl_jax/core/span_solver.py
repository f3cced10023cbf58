"""The solver for an `Individual` kind: `begin`, `step` and `finish`, as in `solver.py`.

The penalty on the span is not quadratic in the bases, so a step on them may overshoot. Each is
therefore only a trial. The next pass over the subjects measures it, and either takes it and
proposes another, with more momentum, or falls back: to the step without momentum, and then to
half of it. That way the objective never rises.
"""

import functools
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from imtl_jax.compiler.program import program
from imtl_jax.core import span, stopping
from imtl_jax.core.blocks import basis_block, best_block
from imtl_jax.core.canonical import canonical_bases
from imtl_jax.core.cohort import Cohort, Visitor
from imtl_jax.core.encoding import ENCODING_STEPS, encoding_tol
from imtl_jax.core.individual import Individual, IndividualLayers, Parameters
from imtl_jax.core.layers import Factors, Layers, basis_images
from imtl_jax.core.numerics import einsum, epsilon, power, where
from imtl_jax.core.passes import over_subjects
from imtl_jax.core.starts import start_bases
from imtl_jax.core.state import FitResult, Proposal, State, Structure, first_state
from imtl_jax.core.subjects import Observations, pool, prepare

T = TypeVar("T")

_MOST_FAILURES = 7
_PATIENCE = 12  # Calm steps that end a fit. Momentum needs some to leave a plateau.
_START_CLIP, _CLIP_ROUNDS = 8.0, 3  # In mean absolute deviations of what the last round kept.


class _Sums(NamedTuple):
    """What a pass adds up over subjects. No size depends on N."""

    objective: jax.Array  # ()
    slope: jax.Array  # (R, M, p_1, ..., p_D); see `_slopes`
    correction: jax.Array  # (1 or M, R, R) times the layers' images, it completes the slope
    gram: jax.Array  # (1 or M, R, R) the curvature that a step assumes


def begin(
    key: jax.Array, cohort: Cohort, init: Layers | None, rank: int, model: Structure, max_iter: int
) -> State:
    """Of `init`, the bases are taken, and the individual layers if they are of this kind."""
    kind = model.individual
    assert isinstance(kind, Individual)
    bases = start_bases(key, _Clipped(cohort), rank) if init is None else init.bases
    weights, own = jnp.zeros((cohort.shape[0], rank), cohort.dtype), None
    if kind.restart is None and init is not None and getattr(init.individual, "kind", None) == kind:
        own = init.individual.parameters  # type: ignore[union-attr]
    (weights, own), _ = cohort.visit(_start_rows, (weights, own), bases, kind=kind)
    state = first_state(Layers(weights, bases, IndividualLayers(kind, own)), model, max_iter)
    return state._replace(trial=Proposal(bases, bases, *jnp.zeros(2, jnp.int32)))


def step(cohort: Cohort, state: State, penalty: jax.Array, tol: jax.Array) -> State:
    """Measures the trial, or at a new penalty the layers themselves, and makes the next trial."""
    bases, anew = _to_measure(state, penalty)
    own = _own(state)
    rows, sums = cohort.visit(_improve_rows, own.parameters, bases, penalty, kind=own.kind)
    measured = Layers(rows[0], bases, IndividualLayers(own.kind, rows[1]))
    return _judge(state._replace(penalty=penalty), measured, sums, anew, tol)


def finish(cohort: Cohort, state: State, penalty: jax.Array, keep: bool = True) -> FitResult:
    """Encodes each subject to convergence. Their own layers are dropped unless `keep`."""
    own, bases = _own(state), _canonical(state.layers).bases
    (weights, parameters), objective = cohort.visit(
        _settle_rows, own.parameters, bases, penalty, kind=own.kind, keep=keep
    )
    return _result(
        state, Layers(weights, bases, IndividualLayers(own.kind, parameters)), objective, penalty
    )


def _own(state: State) -> IndividualLayers:
    assert isinstance(state.layers.individual, IndividualLayers)
    return state.layers.individual


@program
def _canonical(layers: Layers) -> Layers:
    return Layers(*canonical_bases(layers), layers.individual)


@program
def _result(state: State, layers: Layers, objective: jax.Array, penalty: jax.Array) -> FitResult:
    state = stopping.at_penalty(state, penalty)
    return stopping.result(state, _canonical(layers), objective)


@program
def _to_measure(state: State, penalty: jax.Array) -> tuple[Factors, jax.Array]:
    assert state.trial is not None
    anew = (state.iterations == 0) | (penalty != state.penalty)
    return _choose(anew, state.layers.bases, state.trial.bases), anew


@program
def _judge(state: State, measured: Layers, sums: _Sums, anew: jax.Array, tol: jax.Array) -> State:
    assert state.trial is not None
    before = where(anew, sums.objective, state.objective)
    taken, (_, plain, streak, calm) = anew | (sums.objective <= before), state.trial
    after, pushed = where(taken, sums.objective, before), streak > 1
    change = jnp.abs(before - sums.objective) - 4 * epsilon(tol) * after
    calm = jnp.where(~anew & (change <= tol * after), calm + 1, 0)
    still = ~anew & (change <= tol * after / _PATIENCE**2)
    longer = jnp.where(anew | still, 1, jnp.maximum(streak, 0) + 1)
    streak = jnp.where(taken, longer, jnp.minimum(streak, 0) - 1)
    momentum = (streak - 1).astype(tol.dtype) / (streak + 2).astype(tol.dtype)
    proposal = _proposal(measured, sums)
    onward = tuple(new + momentum * (new - old) for new, old in zip(proposal, plain, strict=True))
    halved = tuple((old + new) / 2 for old, new in zip(state.layers.bases, plain, strict=True))
    back = _choose(pushed, plain, halved)
    trial = Proposal(_choose(taken, onward, back), _choose(taken, proposal, back), streak, calm)
    state = state._replace(layers=_choose(taken, measured, state.layers), trial=trial)
    # One step can stand still by overshooting, above all with momentum, which proves nothing.
    done = still & ~pushed & (calm > 1) | (calm >= _PATIENCE) | (streak <= -_MOST_FAILURES)
    state = stopping.record(state, before, after)
    return state._replace(measured=after, settled=done, broken=~jnp.isfinite(sums.objective))


def _choose(condition: jax.Array, first: T, second: T) -> T:
    return jax.tree.map(functools.partial(where, condition), first, second)


def _proposal(layers: Layers, sums: _Sums) -> Factors:
    """D MBI steps on the least-squares problem that has the objective's slope, and `sums.gram`."""
    shared = basis_images(layers.bases)
    mixing = jnp.broadcast_to(sums.gram + sums.correction, (shared.shape[1], *sums.gram.shape[1:]))
    lines = shared.reshape(*shared.shape[:2], -1)
    pooled = sums.slope + einsum("mqr,qmp->rmp", mixing, lines).reshape(shared.shape)

    def mbi(_: jax.Array, bases: Factors) -> Factors:
        given = Layers(layers.weights, bases, ()), pooled, sums.gram, None, None, None, None
        return best_block(bases, [basis_block(d, *given)[0] for d in range(len(bases))])[0]  # type: ignore[arg-type]

    return jax.lax.fori_loop(0, len(layers.bases), mbi, layers.bases)


def _observed(batch: Observations) -> jax.Array | None:
    return batch.pixels if batch.pixels is not None or batch.present is None else batch.present > 0


def _start_rows(
    batch: Observations, rows: tuple, bases: Factors, kind: Individual
) -> tuple[Any, None]:
    def some(images: jax.Array, observed: jax.Array | None, own: Parameters, _: jax.Array) -> tuple:
        problem = span.Problem.of(bases, images, observed, jnp.ones((), images.dtype))
        if own is None and kind.restart is None:
            own = span.started(kind, problem)
        return (problem.coordinates, own), None

    return over_subjects(some, batch.given, _observed(batch), rows[1])


def _improve_rows(
    batch: Observations, own: Parameters, bases: Factors, penalty: jax.Array, kind: Individual
) -> tuple[Any, _Sums]:
    def some(
        images: jax.Array, observed: jax.Array | None, old: Parameters, counts: jax.Array
    ) -> tuple:
        problem = span.Problem.of(bases, images, observed, penalty)
        new = span.advanced(kind, problem, old)
        found = span.solution(kind, problem, new)
        rows = problem.coordinates - found.coordinates, None if old is None else new
        return rows, _slopes(problem, found, counts)

    return over_subjects(some, batch.given, _observed(batch), own)


def _slopes(problem: span.Problem, found: span.Solution, counts: jax.Array) -> _Sums:
    """Minus half the objective's gradient in the layers' images B, for the subjects that count.

    With w the weights, v the coordinates of S and `c = w + λv`, it is the sum over subjects of
    `r wᵀ - (S - Bv) cᵀ - ρ B diag(w² - λv²)`. Its terms in B need no pass, but for masks.
    """
    observed, penalty = problem.span.observed, problem.penalty
    w, v = (
        x * counts[:, None] for x in (problem.coordinates - found.coordinates, found.coordinates)
    )
    c, by_pixel = w + penalty * v, observed is not None and observed.ndim > 2
    own = found.own - problem.span.images(v) if by_pixel else found.own
    present = jnp.ones((len(w), 1), w.dtype)
    if observed is not None:
        present = observed.reshape(*observed.shape[:2], -1).any(axis=2).astype(w.dtype)

    def crossed(a: jax.Array, b: jax.Array) -> jax.Array:
        return einsum("nmr,nq->mrq", present[:, :, None] * a[:, None], b)

    def ridged(squares: jax.Array) -> jax.Array:
        return jnp.diag(einsum("n,nr->r", problem.span.rho, squares))[None]

    correction = (0 if by_pixel else 1) * crossed(v, c) - ridged(w**2 - penalty * v**2)
    gram = crossed(w, w) + penalty * crossed(v, v) + ridged(w**2 + penalty * v**2)
    slope = pool(problem.residual, w) - pool(own, c)
    return _Sums(jnp.sum(found.objective * counts), slope, correction, gram)


def _settle_rows(
    batch: Observations,
    own: Parameters,
    bases: Factors,
    penalty: jax.Array,
    kind: Individual,
    keep: bool,
) -> tuple[Any, jax.Array]:
    """As `encode` does. A subject keeps its layer from the fit only if that is clearly better."""

    def some(
        images: jax.Array, observed: jax.Array | None, old: Parameters, counts: jax.Array
    ) -> tuple:
        problem = span.Problem.of(bases, images, observed, penalty)

        def settle(parameters: Parameters) -> tuple[Parameters, jax.Array, jax.Array]:
            limits = (
                jnp.asarray(encoding_tol(images.dtype), images.dtype),
                jnp.int32(ENCODING_STEPS),
            )
            parameters = span.settled(kind, problem, parameters, *limits, roughly=True)[0]
            return parameters, *span.solution(kind, problem, parameters)[1:]

        best = settle(span.started(kind, problem))
        if old is not None:
            other = settle(old)
            better = other[2] < best[2] * (1 - epsilon(images) ** 0.75)
            best = _choose(better, other, best)
        return (problem.coordinates - best[1], best[0] if keep else None), jnp.sum(best[2] * counts)

    return over_subjects(some, batch.given, _observed(batch), own)


class _Clipped:
    """A cohort whose outlying pixels are drawn in, lest a layer start as one of them and stay."""

    def __init__(self, cohort: Cohort) -> None:
        self._cohort, self.repeat = cohort, cohort.repeat
        self.shape, self.dtype, self.present = cohort.shape, cohort.dtype, cohort.present

    def visit(self, visitor: Visitor, rows: Any, *shared: Any, **options: Any) -> tuple[Any, Any]:
        return self._cohort.visit(_visit_clipped, rows, *shared, inner=visitor, **options)


def _visit_clipped(batch: Observations, *given: Any, inner: Visitor, **options: Any) -> Any:
    images, space = batch.images, range(2, batch.images.ndim)
    counted = span.seen_pixels(images, _observed(batch))
    share = power(counted.sum(space, images.dtype, keepdims=True), -1)

    def mean(values: jax.Array) -> jax.Array:
        return jnp.where(counted, values, 0).sum(space, keepdims=True) * share

    def narrowed(_: jax.Array, limits: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        centre = mean(jnp.clip(images, *limits))
        reach = _START_CLIP * mean(jnp.abs(jnp.clip(images, *limits) - centre))
        return centre - reach, centre + reach

    limits = jax.lax.fori_loop(0, _CLIP_ROUNDS, narrowed, (share - jnp.inf, share + jnp.inf))
    return inner(prepare(jnp.clip(images, *limits), _observed(batch)), *given, **options)
