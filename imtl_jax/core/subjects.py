"""Images as the solver reads them: with their mask, and with the sum that it reuses."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from imtl_jax.compiler.traces import on_one_device
from imtl_jax.core.constraints import Constraint
from imtl_jax.core.layers import FEW, Factors, Layers, basis_images
from imtl_jax.core.numerics import einsum, flat, outer

_LANES = 8  # A CPU's matrix product is quickest when its width is a multiple of this.
_CACHED_ENTRIES = 2**25  # In more, one product with the patterns beats one for each image.
_STREAMS = 128  # Pooling more subjects than this in one product can overrun a CPU's cache sets.

Patterns = jax.Array | Factors  # `(R, M, p_1, ..., p_D)`, or the bases whose images they are


class Observations(NamedTuple):
    """What was seen of a batch of subjects. Complete data leave the masks `None`.

    Under `jit` a field that nothing reads is never computed.
    """

    images: jax.Array  # (N, M, p_1, ..., p_D), zero where unobserved
    total: jax.Array  # (N, p_1, ..., p_D), the sum over modalities
    present: jax.Array | None  # (N, M), 1 where any of the image is observed, else 0
    pixels: jax.Array | None  # the images' shape, true where observed
    window: Factors | None  # D arrays (N, p_d), 1 where a slice has an observed pixel, else 0
    given: jax.Array  # the images with whatever lay under the mask, which spares a copy


def prepare(images: jax.Array, observed: jax.Array | None) -> Observations:
    """Erases whatever lies under the mask `observed`: `None`, `(N, M)` or the images' shape."""
    if observed is None:
        return Observations(images, sum_modalities(images), None, None, None, images)
    erased = jnp.where(spread(observed, images), images, 0)
    present = observed.reshape(*images.shape[:2], -1).any(axis=-1).astype(images.dtype)
    if observed.ndim == 2:
        return Observations(erased, sum_modalities(erased), present, None, None, erased)
    anywhere, modes = observed.any(axis=1), range(1, images.ndim - 1)
    window = tuple(
        anywhere.any(tuple(e for e in modes if e != d)).astype(images.dtype) for d in modes
    )
    return Observations(erased, sum_modalities(erased), present, observed, window, images)


def spread(mask: Any, images: Any) -> Any:
    """Adds trailing axes to `mask` so that it broadcasts against `images`."""
    return mask.reshape(mask.shape + (1,) * (images.ndim - mask.ndim))


def seen(batch: Observations) -> jax.Array | None:
    """The finest mask there is, as booleans that broadcast against the images."""
    if batch.pixels is not None or batch.present is None:
        return batch.pixels
    return spread(batch.present > 0, batch.images)


def suited(batch: Observations, constraint: Constraint) -> Observations:
    """The batch without its window if a user's projection may not allow zeros outside that."""
    return batch._replace(window=None) if callable(constraint) else batch


def confined(layers: Layers, batch: Observations) -> Layers:
    """Zeroes the individual factors outside the window, where no pixel bears on them.

    Left free, those entries would grow until they cancelled the penalty.
    """
    if batch.window is None:
        return layers
    return layers._replace(individual=tuple(map(operator.mul, layers.individual, batch.window)))


def project(images: jax.Array, patterns: Patterns) -> jax.Array:  # (N, R)
    """The first pass over the images: their inner products with the patterns."""
    if isinstance(patterns, Sequence):
        _, rows, rank = patterns[0].shape
        slim = rows >= 4 * rank and images.size <= _CACHED_ENTRIES
        if on_one_device(images) and (slim or len(images) <= FEW):
            return _project_by_modes(images, patterns)
        patterns = basis_images(patterns)
    rank, lines = len(patterns), flat(patterns)
    if len(images) > 2 * _LANES and rank % _LANES:
        lines = jax.lax.pad(lines, jnp.zeros((), lines.dtype), [(0, -rank % _LANES, 0), (0, 0, 0)])
    return einsum("np,rp->nr", flat(images), lines)[:, :rank]


def _project_by_modes(images: jax.Array, bases: Factors) -> jax.Array:  # (N, R)
    """The first mode, and then the others together, so that no pattern is ever made."""
    first, *others = (basis.swapaxes(1, 2) for basis in bases)
    rows = images.reshape(*images.shape[:3], -1)
    along = einsum("nmrp,nmpq->nmrq", jnp.broadcast_to(first, (len(rows), *first.shape)), rows)
    return jnp.sum(along * outer(others).reshape(1, *along.shape[1:]), axis=(1, 3))


def pool(images: jax.Array, weights: jax.Array) -> jax.Array:  # (R, M, p_1, ..., p_D)
    """The second pass: their sums over subjects, weighted by each column of `(N, R)`."""
    count, rank = weights.shape
    sizes = [size for size in range(6 * rank, _STREAMS + 1) if count % size == 0]
    # The barriers keep the transpose apart from the product, which a CPU then does faster.
    if count <= _STREAMS or not sizes or not on_one_device(images):
        pooled = einsum("rn,np->rp", jax.lax.optimization_barrier(weights.T), flat(images))
    else:
        rows = jax.lax.optimization_barrier(weights.reshape(-1, sizes[-1], rank).swapaxes(1, 2))
        parts = einsum("brn,bnp->brp", rows, images.reshape(len(rows), sizes[-1], -1))
        pooled = _sum_along(parts, 0)
    return pooled.reshape(rank, *images.shape[1:])


def sum_modalities(images: jax.Array) -> jax.Array:
    """`(N, M, ...)` -> `(N, ...)`."""
    return _sum_along(images, 1)


def _sum_along(x: jax.Array, axis: int) -> jax.Array:
    """A CPU adds a few slices three times as fast as it reduces."""
    if x.shape[axis] > _LANES:
        return x.sum(axis)
    slices = (jax.lax.index_in_dim(x, k, axis, keepdims=False) for k in range(x.shape[axis]))
    return functools.reduce(operator.add, slices)
