"""Sufficient dimension reduction: directions in which the residual depends on the response."""

import jax
import jax.numpy as jnp

from imtl_jax.core.cohort import Resident
from imtl_jax.core.layers import Factors, basis_images
from imtl_jax.core.numerics import einsum, flat, power
from imtl_jax.core.starts import start_bases
from imtl_jax.core.subjects import pool, prepare, project, spread
from imtl_jax.supervised.filters import PatchFilters, patches

_SLICES = 4  # of a numeric response
_MOST_LAYERS = 4
_FILTERS = 6
_PATCH_ENTRIES = 128  # Patches are 5 wide if that keeps them within this, else 3.
_RIDGE = 1e-2


def slices(targets: jax.Array, classes: int, dtype: jnp.dtype) -> jax.Array:  # (N, H)
    """Each subject's share of its slice: its class, or its quartile of the response."""
    if not classes:
        targets = (targets[:, None] > targets[None]).sum(axis=1) * _SLICES // len(targets)
    members = jax.nn.one_hot(targets, classes or _SLICES, dtype=dtype)
    return members * power(members.sum(axis=0, keepdims=True), -1)


def with_sliced_layers(
    key: jax.Array, bases: Factors, residual: jax.Array, shares: jax.Array
) -> Factors:
    """Adds the leading rank-1 terms of the slices' mean residuals, as in sliced inverse regression.

    They find a signal that has a fixed place, however small its share of the variance. Each
    comes from what the earlier ones leave, so that no two settle on one pattern.
    """
    filled = shares.sum(axis=0, keepdims=True)  # 0 for a slice that ties have left empty
    contrasts = shares - filled * shares.sum(axis=1, keepdims=True) / filled.sum()

    def take_layer(means: jax.Array, _: None) -> tuple[jax.Array, Factors]:
        # The start sets out from the images' sum, which is zero until their signs are aligned.
        gram = project(means, means)
        signs = jnp.sign(gram[jnp.diag(gram).argmax()])
        layer = start_bases(key, Resident(prepare(means * spread(signs, means), None)), 1)
        pattern = basis_images(layer)
        weights = project(means, pattern) * power(jnp.sum(pattern**2), -1)
        return means - einsum("hr,r...->h...", weights, pattern), tuple(x[..., 0] for x in layer)

    count = min(shares.shape[1] - 1, _MOST_LAYERS)
    _, added = jax.lax.scan(take_layer, pool(residual, contrasts), length=count)
    return tuple(
        jnp.concatenate([old, jnp.moveaxis(new, 0, 2)], axis=2)
        for old, new in zip(bases, added, strict=True)
    )


def variance_filters(residual: jax.Array, shares: jax.Array) -> PatchFilters:
    """The patch directions whose variance differs most between slices.

    This is sliced average variance estimation on all patches, so the signal may lie anywhere.
    `residual` `(N, M, p_1, ..., p_D)` is standardised.
    """
    modalities, *sizes = residual.shape[1:]
    side = 5 if modalities * 5 ** len(sizes) <= _PATCH_ENTRIES else 3
    widths = [min(side, size) for size in sizes]

    def add(totals: jax.Array, subject: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        image, share = subject
        x = flat(patches(image, widths))
        return totals + share[:, None, None] * einsum("qp,rp->qr", x, x)[None] / x.shape[1], None

    entries = len(jax.eval_shape(lambda x: patches(x, widths), residual[0]))
    identity, filled = jnp.eye(entries, dtype=residual.dtype), shares.sum(axis=0)
    moments, _ = jax.lax.scan(add, 0 * filled[:, None, None] * identity[None], (residual, shares))
    pooled = moments.sum(axis=0) / filled.sum()
    values, vectors = jnp.linalg.eigh(pooled + _RIDGE * identity)
    whiten = vectors * jax.lax.rsqrt(values)[None]
    excess = einsum(
        "qa,hqr,rb->hab", whiten, moments - filled[:, None, None] * pooled[None], whiten
    )
    _, directions = jnp.linalg.eigh(einsum("hab,hcb->ac", excess, excess))
    kernels = einsum("qa,af->fq", whiten, directions[:, -_FILTERS:])
    return PatchFilters(kernels.reshape(-1, modalities, *widths))
