"""Images as the solver reads them: with their mask, and with the sum that it reuses."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from imtl_jax.core.layers import Layers, reconstruct
from imtl_jax.core.numerics import einsum, flat


class Subjects(NamedTuple):
    """A batch of subjects. Complete data leave both masks `None`, and pay nothing for them."""

    images: jax.Array  # (N, M, p_1, ..., p_D), zero where unobserved
    total: jax.Array  # (N, p_1, ..., p_D), the sum over modalities
    present: jax.Array | None  # (N, M), 1 where any of the image is observed, else 0
    pixels: jax.Array | None  # the images' shape, true where observed


def prepare(images: jax.Array, observed: jax.Array | None) -> Subjects:
    """Erases whatever lies under the mask `observed`: `None`, `(N, M)` or the images' shape."""
    if observed is None:
        return Subjects(images, _sum_modalities(images), None, None)
    images = jnp.where(spread(observed, images), images, 0)
    present = observed.reshape(*images.shape[:2], -1).any(axis=-1).astype(images.dtype)
    pixels = observed if observed.ndim > 2 else None
    return Subjects(images, _sum_modalities(images), present, pixels)


def spread(mask: Any, images: Any) -> Any:
    """Adds trailing axes to `mask` so that it broadcasts against `images`."""
    return mask.reshape(mask.shape + (1,) * (images.ndim - mask.ndim))


def seen(subjects: Subjects) -> jax.Array | None:
    """The finest mask there is, as booleans that broadcast against the images."""
    if subjects.pixels is not None or subjects.present is None:
        return subjects.pixels
    return spread(subjects.present > 0, subjects.images)


def complete(subjects: Subjects, layers: Layers) -> Subjects:
    """Fills unobserved pixels from the layers, leaving wholly missing images out.

    The loss on the filled images touches the masked loss at `layers` and lies above it elsewhere,
    so any step that lowers the first lowers the second.
    """
    if subjects.pixels is None or subjects.present is None:
        return subjects
    guess = reconstruct(layers) * spread(subjects.present, subjects.images)
    images = jnp.where(subjects.pixels, subjects.images, guess)
    return subjects._replace(images=images, total=_sum_modalities(images))


def project(images: jax.Array, patterns: jax.Array) -> jax.Array:  # (N, R)
    """The first pass over the images: their inner products with `(R, M, p_1, ..., p_D)`."""
    return einsum("np,rp->nr", flat(images), flat(patterns))


def pool(images: jax.Array, weights: jax.Array) -> jax.Array:  # (R, M, p_1, ..., p_D)
    """The second pass: their sums over subjects, weighted by each column of `(N, R)`."""
    # The barrier keeps the transpose apart from the product, which a CPU then does faster.
    rows = jax.lax.optimization_barrier(weights.T)
    return einsum("rn,np->rp", rows, flat(images)).reshape(-1, *images.shape[1:])


def _sum_modalities(images: jax.Array) -> jax.Array:
    return images.sum(axis=1)
