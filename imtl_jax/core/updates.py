"""Maximum block improvement (MBI): the blocks, vmapped over subjects and modalities."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from imtl_jax.core.blocks import Candidate, basis_block, individual_block, weights_block
from imtl_jax.core.layers import Factors, Layers, basis_grams, mode_overlaps
from imtl_jax.core.numerics import einsum, gram_inverse, product

START_DAMPING = 0.25
_DAMPING_RANGE = (1e-3, 1e6)


class Normal(NamedTuple):
    """The weights' normal matrix: `(R, R)`, or one a subject where images are missing."""

    gram: jax.Array
    inverse: jax.Array


def best_block(factors: Factors, candidates: Sequence[Candidate]) -> tuple[Factors, jax.Array]:
    """The MBI choice: of every mode's candidate, take the one that gains most, if any gains."""
    gains = jnp.stack([candidate.gain for candidate in candidates])
    gains = jnp.where(jnp.isfinite(gains), gains, 0)  # A layer that vanishes can underflow.
    best, gain = jnp.argmax(gains), jnp.max(gains)
    chosen = tuple(
        jnp.where((best == mode) & (gain > 0), candidate.value, factor)
        for mode, (factor, candidate) in enumerate(zip(factors, candidates, strict=True))
    )
    return chosen, jnp.maximum(gain, 0)


def weights_normal(bases: Factors, present: jax.Array | None) -> Normal:
    """Sums the bases' Gram matrices over each subject's modalities `(N, M)`."""
    grams = basis_grams(bases)
    if present is None:
        gram = grams.sum(axis=0)
        return Normal(gram, gram_inverse(gram))
    gram = einsum("nm,mrq->nrq", present, grams)
    return Normal(gram, jax.vmap(gram_inverse)(gram))


def weights_target(
    layers: Layers, projected: jax.Array, present: jax.Array | None
) -> jax.Array:  # (N, R)
    """`Σ_m <X - S, B>`, from `projected = Σ_m <X, B>`."""
    inner = product(mode_overlaps(layers.bases, layers.individual))
    return projected - jnp.sum(inner if present is None else inner * present[..., None], axis=1)


def update_weights(
    layers: Layers, target: jax.Array, normal: Normal
) -> tuple[Layers, jax.Array]:  # gains (N,)
    """Solves for every subject's weights."""
    axis = 0 if normal.gram.ndim == 3 else None
    weights, gains = jax.vmap(weights_block, (0, 0, axis, axis))(layers.weights, target, *normal)
    return layers._replace(weights=weights), gains


def update_individual(
    layers: Layers, total: jax.Array, present: jax.Array | None, penalty: jax.Array
) -> tuple[Layers, jax.Array]:  # gains (N,)
    """One MBI step for every subject's individual layer. `total` sums the modalities."""

    def subject(
        factors: Factors, total: jax.Array, weights: jax.Array, present: jax.Array | None
    ) -> tuple[Factors, jax.Array]:
        if present is None:
            present = jnp.ones(len(layers.bases[0]), total.dtype)
        given = (factors, total, weights, present, layers.bases, penalty)
        return best_block(factors, [individual_block(d, *given) for d in range(len(factors))])

    individual, gains = jax.vmap(subject)(layers.individual, total, layers.weights, present)
    return layers._replace(individual=individual), gains


def update_bases(
    layers: Layers,
    pooled: jax.Array,  # (R, M, p_1, ..., p_D)
    present: jax.Array | None,  # (N, M)
    penalty: jax.Array,
    damping: jax.Array,  # (M, D)
    individual: bool,
) -> tuple[Layers, jax.Array, jax.Array, jax.Array]:
    """One MBI step for every modality's bases. It reads `pooled`, never the images.

    Returns:
        The layers, the next damping, the gain, and the gain promised by steps that overshot.
    """

    def modality(
        factors: Factors, pooled: jax.Array, damping: jax.Array, present: jax.Array | None
    ) -> tuple[Factors, jax.Array, jax.Array, jax.Array]:
        weights, own = layers.weights, layers.individual
        if present is not None:
            weights = weights * present[:, None]
            own = tuple(factor * present[:, None] for factor in own)
        gram = einsum("nr,nq->rq", weights, weights)
        given = (factors, pooled, gram, weights, own if individual else None, penalty)
        steps = [basis_block(d, *given, damping[d]) for d in range(len(factors))]
        candidates, promises = zip(*steps, strict=True)
        factors, gain = best_block(factors, candidates)
        gains, promised = jnp.stack([c.gain for c in candidates]), jnp.stack(promises)
        overshot = gains < promised / 4
        damping = jnp.clip(damping * jnp.where(overshot, 4, 0.7), *_DAMPING_RANGE)
        return factors, damping, gain, jnp.max(jnp.where(overshot, promised, 0))

    bases, damping, gains, forgone = jax.vmap(modality, (0, 1, 0, 1))(
        layers.bases, pooled, damping, present
    )
    return layers._replace(bases=bases), damping, gains.sum(), forgone.sum()


def keep_where(take: jax.Array, new: Layers, old: Layers) -> Layers:
    """The new weights and individual layers for the subjects in `take` `(N,)`, else the old."""
    weights, *individual = (
        jnp.where(take[:, None], a, b)
        for a, b in zip((new.weights, *new.individual), (old.weights, *old.individual), strict=True)
    )
    return Layers(weights, old.bases, tuple(individual))
