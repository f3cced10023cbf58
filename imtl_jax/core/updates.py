"""Maximum block improvement (MBI): one update of the weights, individual layers or bases."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from imtl_jax.core.blocks import (
    Candidate,
    Normal,
    basis_block,
    best_block,
    individual_block,
    weights_block,
)
from imtl_jax.core.constraints import Constraint
from imtl_jax.core.layers import (
    Factors,
    Layers,
    basis_grams,
    individual_energy,
    mode_overlaps,
    population_energy,
)
from imtl_jax.core.linear import gram_inverse
from imtl_jax.core.numerics import einsum, epsilon, product, where

_DAMPING_RANGE = (1e-3, 1e6)
_SWEEP_SLACK = 1e-3


class Update(NamedTuple):
    """The outcome of an MBI step, for each of K subjects or modalities."""

    layers: Layers
    gain: jax.Array  # (K,)
    broken: jax.Array  # (K,) bool: a candidate was not finite, so a small gain proves nothing


def weights_normal(
    bases: Factors, present: jax.Array | None, window: Factors | None = None
) -> Normal:
    """The bases' Gram matrix over each subject's modalities `(N, M)`, inside its window."""
    if present is None:
        gram = basis_grams(bases).sum(axis=0, keepdims=True)
    elif window is None:
        gram = einsum("nm,mrq->nrq", present, basis_grams(bases))
    else:
        pairs = zip(window, bases, strict=True)
        grams = [einsum("np,mprq->nmrq", w, b[..., None] * b[:, :, None]) for w, b in pairs]
        gram = jnp.sum(present[:, :, None, None] * product(grams), axis=1)
    return Normal(gram, gram_inverse(gram))


def weights_target(
    layers: Layers, projected: jax.Array, present: jax.Array | None
) -> jax.Array:  # (N, R)
    """`Σ_m <X - S, B>`, from `projected = Σ_m <X, B>`."""
    inner = product(mode_overlaps(layers.bases, layers.individual))
    return projected - jnp.sum(inner if present is None else inner * present[..., None], axis=1)


def weights_gram(weights: jax.Array, present: jax.Array | None) -> jax.Array:  # (1 or M, R, R)
    """`Σ_n w[n, r] w[n, q]` over the subjects who have each modality."""
    if present is None:
        return einsum("nr,nq->rq", weights, weights)[None]
    return einsum("nmr,nq->mrq", present[:, :, None] * weights[:, None], weights)


def update_weights(
    layers: Layers, target: jax.Array, normal: Normal, constraint: Constraint = None
) -> tuple[Layers, jax.Array]:  # gains (N,)
    """Solves for every subject's weights."""
    weights, gains = weights_block(layers.weights, target, normal, constraint)
    return layers._replace(weights=weights), gains


def update_individual(
    layers: Layers,
    total: jax.Array,  # (N, p_1, ..., p_D) the images, summed over modalities
    present: jax.Array | None,  # (N, M)
    penalty: jax.Array,
    window: Factors | None = None,
    constraint: Constraint = None,
) -> Update:
    """One MBI step for every subject's individual layer."""
    given = (layers, total, present, window, penalty, constraint)
    candidates = [individual_block(d, *given) for d in range(len(layers.bases))]
    individual, gains = best_block(layers.individual, candidates)
    broken = _broken_subjects(candidates, layers)
    return Update(layers._replace(individual=individual), gains, broken)


def sweep_individual(
    layers: Layers,
    total: jax.Array,
    present: jax.Array | None,
    penalty: jax.Array,
    window: Factors | None,
    constraint: Constraint,
    stride: jax.Array | None,  # () from 1 to below 2
) -> Update:
    """Moves every mode in turn, where MBI solves for all and moves one.

    A `stride` lengthens each step (over-relaxation), which still descends. The gains are those of
    the plain steps.
    """
    candidates = []
    for mode, old in enumerate(layers.individual):
        given = (layers, total, present, window, penalty, constraint, _SWEEP_SLACK)
        candidates.append(individual_block(mode, *given))
        value, gain = candidates[-1]
        value = value if stride is None else old + stride * (value - old)
        factors = list(layers.individual)
        factors[mode] = where(jnp.isfinite(gain) & (gain > 0), value, old)
        layers = layers._replace(individual=tuple(factors))
    gains = sum(where(jnp.isfinite(gain) & (gain > 0), gain, 0) for _, gain in candidates)
    return Update(layers, jnp.asarray(gains), _broken_subjects(candidates, layers))


def update_bases(
    layers: Layers,
    pooled: jax.Array,  # (R, M, p_1, ..., p_D)
    present: jax.Array | None,  # (N, M)
    penalty: jax.Array | None,  # None in a model without individual layers
    damping: jax.Array,  # (M, D)
    constraint: Constraint = None,
) -> tuple[Update, jax.Array, jax.Array]:
    """One MBI step for every modality's bases. It reads `pooled`, never the images.

    Returns:
        The update, the next damping, and the gain `(M,)` promised by steps that overshot.
    """
    given = (layers, pooled, weights_gram(layers.weights, present), present, penalty)
    steps = [basis_block(d, *given, damping[:, d], constraint) for d in range(len(layers.bases))]
    candidates, promises = zip(*steps, strict=True)
    bases, gain = best_block(layers.bases, candidates)
    gains, promised = (jnp.stack(each, axis=1) for each in ([c.gain for c in candidates], promises))
    overshot = gains < promised / 4
    damping = jnp.clip(where(overshot, 4 * damping, 0.7 * damping), *_DAMPING_RANGE)
    sizes = population_energy(layers).sum(axis=0)
    update = Update(layers._replace(bases=bases), gain, _broken(candidates, sizes, sizes.sum()))
    return update, damping, where(overshot, promised, 0).max(axis=1)


def keep_where(take: jax.Array, new: Layers, old: Layers) -> Layers:
    """The new weights and individual layers for the subjects in `take` `(N,)`, else the old."""
    individual = (where(take, a, b) for a, b in zip(new.individual, old.individual, strict=True))
    return Layers(where(take, new.weights, old.weights), old.bases, tuple(individual))


def _broken_subjects(candidates: Sequence[Candidate], layers: Layers) -> jax.Array:
    size, rest = individual_energy(layers.individual), population_energy(layers).sum(axis=1)
    return _broken(candidates, size, rest)


def _broken(candidates: Sequence[Candidate], size: jax.Array, rest: jax.Array) -> jax.Array:
    """Where a gain is not finite, except in layers that have vanished and so underflow."""
    floor = float(jnp.finfo(size.dtype).tiny) / epsilon(size)
    vanished = size <= epsilon(size) ** 2 * rest + floor
    return ~(jnp.isfinite(sum(each.gain for each in candidates)) | vanished)
