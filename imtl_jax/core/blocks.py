"""The three kinds of block update, and the choice among modes.

Each gives the block's new value and its gain, the fall in the objective. A gain comes from the
step and the gradient, so it keeps its accuracy where a difference of two objectives would cancel.
A `slope` is minus half the objective's gradient.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from imtl_jax.core.constraints import Constraint, descend_by_columns, descend_by_gradient
from imtl_jax.core.layers import Factors, Layers, basis_energy, mode_overlaps
from imtl_jax.core.linear import conjugate_gradients, gram_inverse, identity_like
from imtl_jax.core.numerics import contract, einsum, epsilon, inverse_norm, power, product, where

_WEIGHT_SWEEPS, _BASIS_SWEEPS = 5, 2  # over the columns, under a constraint


class Candidate(NamedTuple):
    """A block's proposed `value`, and its `gain`, for each of K subjects or modalities."""

    value: jax.Array  # (K, ...)
    gain: jax.Array  # (K,) by how much each lowers the objective


class Normal(NamedTuple):
    """The weights' normal matrix: one for all subjects, or one each where data are missing."""

    gram: jax.Array  # (1 or N, R, R) Σ_m <B[m, r], B[m, q]>
    inverse: jax.Array


def weights_block(
    weights: jax.Array,  # (N, R)
    target: jax.Array,  # (N, R) Σ_m <X - S, B[m, r]>
    normal: Normal,
    constraint: Constraint,
) -> Candidate:
    """The argmin over each subject's weights: `gram w = target`."""
    current = weights.reshape(len(normal.gram), -1, weights.shape[1])
    slope = target.reshape(current.shape) - _times(current, normal.gram)
    if constraint == "nonnegative":
        value = descend_by_columns(constraint, current, slope, normal.gram, _WEIGHT_SWEEPS)
        step = value - current
    else:
        step = _times(slope, normal.inverse)
        value = current + step
    return Candidate(value.reshape(weights.shape), _gains(step, slope, normal.gram).reshape(-1))


def individual_block(
    mode: int,
    layers: Layers,
    total: jax.Array,  # (N, p_1, ..., p_D) the images, summed over modalities
    present: jax.Array | None,  # (N, M)
    window: Factors | None,  # D arrays (N, p_d); the individual layers are zero outside
    penalty: jax.Array,
    constraint: Constraint,
    slack: float = 0,  # the share of the gain that may be left behind, beyond rounding
) -> Candidate:
    """The argmin over one mode of each subject's individual layer.

    The normal matrix is a multiple of the identity plus a term of rank M·R. Conjugate gradients
    solve it in a few products that all subjects share; a factorisation would be one a subject.
    """
    weights, bases, factors = layers
    basis, current = bases[mode], factors[mode]
    others = product(mode_overlaps(bases, factors), skip=mode)  # (N, M, R)
    count: int | jax.Array = len(basis)
    if present is not None:
        others, count = others * present[:, :, None], present.sum(axis=1)
    curvature = count * product([jnp.sum(s * s, axis=1) for s in factors], skip=mode)
    scale = power(curvature, -1)[:, None]
    stiffness = penalty * others**2 * scale[:, :, None] * power(basis_energy(bases), -1)[None]

    def inside(s: jax.Array) -> jax.Array:
        return s if window is None else s * window[mode]

    def penalised(s: jax.Array) -> jax.Array:
        return stiffness * einsum("np,mpr->nmr", s, basis)

    def normal(s: jax.Array) -> jax.Array:
        return s + inside(einsum("nmr,mpr->np", penalised(s), basis))

    held = scale[:, :, None] * weights[:, None] * others + penalised(current)
    slope = scale * contract(total, factors, mode) - einsum("nmr,mpr->np", held, basis) - current
    slope = inside(slope)
    if constraint is None:
        step = conjugate_gradients(
            normal, slope, 2 * stiffness[0].size + 2, max(slack, epsilon(slope))
        )
        return Candidate(current + step, curvature * jnp.sum(step * slope, axis=1))
    bound = 1 + einsum("nmr,mr->n", stiffness, jnp.sum(basis * basis, axis=1))
    value = descend_by_gradient(constraint, current, slope, normal, bound)
    step = value - current
    return Candidate(value, curvature * jnp.sum(step * (2 * slope - normal(step)), axis=1))


def basis_block(
    mode: int,
    layers: Layers,
    pooled: jax.Array,  # (R, M, p_1, ..., p_D) Σ_n w[n, r] X[n, m]
    weights_gram: jax.Array,  # (1 or M, R, R) Σ_n w[n, r] w[n, q], over those who have m
    present: jax.Array | None,  # (N, M)
    penalty: jax.Array | None,  # None in a model without individual layers
    damping: jax.Array,  # (M,)
    constraint: Constraint,
) -> tuple[Candidate, jax.Array]:
    """A step for one mode of each modality's bases. docs/method.md derives it, in these names.

    Without the penalty this is the argmin. The penalty acts on normalised bases, so it is not
    quadratic: it is linearised, and the step is held back by `damping` times its curvature. That
    has the argmin's stationary points, but may overshoot, and then its gain is negative.

    Returns:
        The candidate, and the gain `(M,)` that the linearised problem promised.
    """
    weights, bases, individual = layers
    current = bases[mode]  # (M, p, R)
    gram = weights_gram * product([einsum("mpr,mpq->mrq", b, b) for b in bases], skip=mode)
    target = contract(pooled, [b.transpose(2, 0, 1) for b in bases], mode).transpose(1, 2, 0)
    slope = target - _times(current, gram)
    if penalty is None:
        value, step = _solve(current, slope, gram, constraint)
        gain = _gains(step, slope, gram).sum(axis=1)
        return Candidate(value, gain), gain

    own, inner = individual[mode], mode_overlaps(bases, individual)
    shrink = [inverse_norm(b, axis=1).swapaxes(0, 1) for b in bases]  # (1, M, R) each
    others = product(inner, skip=mode)  # (N, M, R)
    others = others if present is None else others * present[:, :, None]
    slope -= einsum("np,nmr->mpr", own, weights[:, None] * others)

    # The penalty is Σ stiffness · along², where along = <s, b/‖b‖> in this mode.
    stiffness = penalty * (others * product(shrink, skip=mode)) ** 2
    along, inverse = inner[mode] * shrink[mode], shrink[mode].swapaxes(0, 1)
    radial = current * inverse * jnp.sum(stiffness * along**2, axis=0)[:, None]
    descent = slope - inverse * (einsum("np,nmr->mpr", own, stiffness * along) - radial)
    curvature = einsum("n,nmr->mr", jnp.sum(own * own, axis=1), stiffness)[:, None] * inverse**2
    damped = gram + identity_like(gram) * damping[:, None, None] * curvature
    value, step = _solve(current, descent, damped, constraint)

    moved = einsum("np,mpr->nmr", own, value) * inverse_norm(value, axis=1).swapaxes(0, 1)
    relief = jnp.sum(stiffness * (along - moved) * (along + moved), axis=(0, 2))
    gain = _gains(step, slope, gram).sum(axis=1) + relief
    promised = step * descent if constraint is None else _gains(step, descent, damped)[..., None]
    return Candidate(value, gain), promised.sum(axis=(1, 2))


def best_block(factors: Factors, candidates: Sequence[Candidate]) -> tuple[Factors, jax.Array]:
    """The MBI choice for each subject or modality: the mode that gains most, if any gains.

    Returns:
        The factors and the gains `(K,)`. A candidate that is not finite is passed over.
    """
    gains = [where(jnp.isfinite(each.gain), each.gain, 0) for each in candidates]
    best = jnp.zeros_like(gains[0])
    for gain in gains:
        best = jnp.maximum(best, gain)
    chosen, undecided = [], best > 0
    for factor, candidate, gain in zip(factors, candidates, gains, strict=True):
        chosen.append(where(undecided & (gain == best), candidate.value, factor))
        undecided &= gain != best
    return tuple(chosen), best


def _solve(
    current: jax.Array, slope: jax.Array, gram: jax.Array, constraint: Constraint
) -> tuple[jax.Array, jax.Array]:
    """The bases `(M, p, R)` after a least-squares step, and that step."""
    if constraint is None:
        step = _times(slope, gram_inverse(gram))
        return current + step, step
    value = descend_by_columns(constraint, current, slope, gram, _BASIS_SWEEPS)
    return value, value - current


def _gains(step: jax.Array, slope: jax.Array, gram: jax.Array) -> jax.Array:  # (K, p)
    """The fall of a least-squares problem, for each row of a step `(K, p, R)`."""
    return jnp.sum(step * (2 * slope - _times(step, gram)), axis=2)


def _times(rows: jax.Array, matrices: jax.Array) -> jax.Array:
    return einsum("kpq,kqr->kpr", rows, matrices)
