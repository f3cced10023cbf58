"""The three kinds of block update, each written for one subject or one modality.

Each returns the block's new value and its gain, the fall in the objective. A gain comes from the
step and the gradient, so it keeps its accuracy where a difference of two objectives would cancel.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg

from imtl_jax.core.layers import Factors, basis_energy, mode_overlaps
from imtl_jax.core.numerics import (
    contract,
    einsum,
    epsilon,
    gram_inverse,
    inverse_norm,
    power,
    product,
)


class Candidate(NamedTuple):
    """A block's proposed value."""

    value: jax.Array
    gain: jax.Array  # ()


def weights_block(
    weights: jax.Array,  # (R,)
    target: jax.Array,  # (R,) Σ_m <X - S, B[m, r]>
    gram: jax.Array,  # (R, R) Σ_m <B[m, r], B[m, q]>
    inverse: jax.Array,  # (R, R) of the Gram matrix
) -> Candidate:
    """The argmin over one subject's weights."""
    slope = target - einsum("rq,q->r", gram, weights)
    step = einsum("rq,q->r", inverse, slope)
    return Candidate(weights + step, jnp.sum(step * (2 * slope - einsum("rq,q->r", gram, step))))


def individual_block(
    mode: int,
    factors: Factors,  # D arrays (p_d,)
    total: jax.Array,  # (p_1, ..., p_D) the subject's images, summed over modalities
    weights: jax.Array,  # (R,)
    present: jax.Array,  # (M,)
    bases: Factors,  # D arrays (M, p_d, R)
    penalty: jax.Array,
) -> Candidate:
    """The argmin over one mode of one subject's individual layer.

    The normal matrix is a multiple of the identity plus a term of rank M·R. Conjugate gradients
    solve it in a few products that all subjects share; a factorisation would be one a subject.
    """
    basis, current = bases[mode], factors[mode]
    others = product(mode_overlaps(bases, factors), skip=mode)  # (M, R)
    curvature = jnp.sum(present) * product([jnp.sum(s * s) for s in factors], skip=mode)
    scale = power(curvature, -1)
    stiffness = penalty * present[:, None] * others**2 * scale * power(basis_energy(bases), -1)

    def normal(s: jax.Array) -> jax.Array:
        return s + einsum("mpr,mr->p", basis, stiffness * einsum("p,mpr->mr", s, basis))

    explained = einsum("mpr,mr->p", basis, present[:, None] * weights[None] * others)
    slope = scale * (contract(total, factors, mode) - explained) - normal(current)
    # At this tolerance the gain left behind is below the rounding of the gain taken.
    step, _ = cg(normal, slope, tol=epsilon(slope) ** 0.5, maxiter=2 * stiffness.size + 2)
    return Candidate(current + step, curvature * jnp.sum(step * slope))


def basis_block(
    mode: int,
    factors: Factors,  # D arrays (p_d, R)
    pooled: jax.Array,  # (R, p_1, ..., p_D) Σ_n w[n, r] X[n]
    weights_gram: jax.Array,  # (R, R)
    weights: jax.Array,  # (N, R), zero for subjects who lack this modality
    individual: Factors | None,  # D arrays (N, p_d), likewise
    penalty: jax.Array,
    damping: jax.Array,  # ()
) -> tuple[Candidate, jax.Array]:
    """A step for one mode of one modality's bases.

    Without the penalty this is the argmin. The penalty acts on normalised bases, so it is not
    quadratic: it is linearised, and the step is held back by `damping` times its curvature. That
    has the argmin's stationary points, but may overshoot, and then its gain is negative.

    Returns:
        The candidate, and the gain that the linearised problem promised.
    """
    current = factors[mode]
    gram = weights_gram * product([einsum("pr,pq->rq", b, b) for b in factors], skip=mode)
    target = jax.vmap(lambda y, b: contract(y, b, mode), (0, 1), 1)(pooled, factors)
    slope = target - einsum("pq,qr->pr", current, gram)
    if individual is None:
        step = einsum("pq,qr->pr", slope, gram_inverse(gram))
        gain = _least_squares_gain(step, slope, gram)
        return Candidate(current + step, gain), gain

    own = individual[mode]
    inner = [einsum("np,pr->nr", s, b) for s, b in zip(individual, factors, strict=True)]
    shrink = [inverse_norm(b, axis=0) for b in factors]  # (1, R) each
    others = product(inner, skip=mode)
    slope -= einsum("np,nr->pr", own, weights * others)

    # The penalty is Σ stiffness · along², where along = <s, b/‖b‖> in this mode.
    stiffness = penalty * (others * product(shrink, skip=mode)) ** 2
    along = inner[mode] * shrink[mode]
    radial = current * shrink[mode] * jnp.sum(stiffness * along**2, axis=0, keepdims=True)
    descent = slope - shrink[mode] * (einsum("np,nr->pr", own, stiffness * along) - radial)
    curvature = einsum("n,nr->r", jnp.sum(own * own, axis=1), stiffness) * shrink[mode][0] ** 2
    step = einsum("pq,qr->pr", descent, gram_inverse(gram + jnp.diag(damping * curvature)))

    value = current + step
    moved = einsum("np,pr->nr", own, value) * inverse_norm(value, axis=0)
    relief = jnp.sum(stiffness * (along - moved) * (along + moved))
    gain = _least_squares_gain(step, slope, gram) + relief
    return Candidate(value, gain), jnp.sum(step * descent)


def _least_squares_gain(step: jax.Array, slope: jax.Array, gram: jax.Array) -> jax.Array:
    return jnp.sum(step * (2 * slope - einsum("pq,qr->pr", step, gram)))
