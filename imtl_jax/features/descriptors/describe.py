"""Descriptors: what a subject's image holds, wherever in the image it lies.

Most measure the image itself. One group measures what the shared layers leave of it, and one,
the layers' weights, keeps what happens at a fixed place.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from imtl_jax.core.layers import Layers, basis_grams, individual_energy, population
from imtl_jax.core.numerics import einsum, epsilon, flat, power
from imtl_jax.features.descriptors.measures import (
    Measure,
    Scope,
    measure_image,
    measure_residual,
    pairs,
)
from imtl_jax.features.descriptors.pyramid import fill_holes, per_channel

RESOLUTION = 1e-5  # Descriptors have no unit, and differences below this are rounding.
_PLACE = "place"  # The group of the last R + 1 descriptors: the weights, then μ.
_RIDGE = 1e-3  # Keeps modalities or layers that copy each other from magnifying rounding.


class Calibration(NamedTuple):
    """What the descriptors learn from training images, without their labels."""

    centre: jax.Array  # (M,), each modality's mean
    gain: jax.Array  # (M,), one over its standard deviation; 0 if it is constant
    contrasts: jax.Array  # (M, M), which decorrelates the standardised modalities
    straighten: jax.Array  # (R, R), from weights to those on the nearest orthonormal layers
    layer_gain: jax.Array  # (), one over the weights' spread between subjects
    typical: jax.Array  # (F,), mean descriptors, which stand in for those of a missing modality


class Subject(NamedTuple):
    """What is described of one subject. With a leading axis, of many."""

    image: jax.Array  # (M, p_1, ..., p_D)
    shared: jax.Array  # the part of it that the shared layers explain
    place: jax.Array  # (R + 1,), the descriptors that come straight from its layers
    observed: jax.Array | None  # (M,) or the image's shape


class Moments(NamedTuple):
    """All that calibration needs of each subject's pixels, so that it can read them in batches."""

    mean: jax.Array  # (N, M), over the observed pixels
    gram: jax.Array  # (N, 2M, 2M), of the M images less their means, and then of their M masks


def calibrate(images: jax.Array, layers: Layers, observed: jax.Array | None = None) -> Calibration:
    """Learns the units of the descriptors from subjects given as to `describe`.

    The typical descriptors start at 0: `learn_typical` sets them.
    """
    return calibrate_from(pixel_moments(images, observed), layers)


@jax.jit
def pixel_moments(images: jax.Array, observed: jax.Array | None) -> Moments:
    pixels = images.reshape(*images.shape[:2], -1)
    seen = jnp.ones((), bool) if observed is None else observed.reshape(*images.shape[:2], -1)
    seen = jnp.broadcast_to(seen, pixels.shape)
    count = jnp.maximum(seen.sum(2, images.dtype, keepdims=True), 1)
    mean = jnp.where(seen, pixels, 0).sum(2, keepdims=True) / count
    mean += jnp.where(seen, pixels - mean, 0).sum(2, keepdims=True) / count  # Undoes rounding.
    both = jnp.concatenate([jnp.where(seen, pixels - mean, 0), seen.astype(images.dtype)], 1)
    return Moments(mean[..., 0], einsum("nap,nbp->nab", both, both))


@jax.jit
def calibrate_from(moments: Moments, layers: Layers) -> Calibration:
    """`calibrate`, from the subjects' moments."""
    means, modalities = moments.mean, moments.mean.shape[1]
    counts = jnp.diagonal(moments.gram, axis1=1, axis2=2)[:, modalities:]
    count = jnp.maximum(counts.sum(0), 1)
    centre = (counts * means).sum(0) / count
    centre += (counts * (means - centre[None])).sum(0) / count
    # An image less the centre is the image less its own mean, plus a multiple of its mask.
    identity = jnp.broadcast_to(jnp.eye(modalities, dtype=means.dtype), (*means.shape, modalities))
    mix = jnp.concatenate([identity, identity * (means - centre[None])[:, None]], 1)
    scatter = einsum("nam,nab,nbk->mk", mix, moments.gram, mix)
    spread = power(jnp.maximum(jnp.diagonal(scatter), 0) / count, 0.5)
    gain = power(jnp.where(spread > epsilon(means) * jnp.abs(centre), spread, 0), -1)
    scale = gain * count**-0.5
    correlation = scatter * scale[:, None] * scale[None]
    return Calibration(
        centre,
        gain,
        contrasts=_matrix_power(correlation, -0.5),
        straighten=_matrix_power(basis_grams(layers.bases).sum(0), 0.5),
        layer_gain=power(layers.weights.var(0).mean(), -0.5),
        typical=jnp.zeros(len(_needs(modalities, layers.weights.shape[1])), means.dtype),
    )


@jax.jit
def learn_typical(
    calibration: Calibration, described: jax.Array, observed: jax.Array | None = None
) -> Calibration:
    """Averages each of the training subjects' descriptors `(N, F)` where it could be measured."""
    if observed is None:
        return calibration._replace(typical=described.mean(0))
    present = observed.reshape(*observed.shape[:2], -1).any(2)
    rank = described.shape[1] - len(_needs(present.shape[1], 0))
    available = jax.vmap(lambda row: _available(row, rank))(present)
    total = jnp.where(available, described, 0).sum(0)
    return calibration._replace(typical=total / jnp.maximum(available.sum(0, total.dtype), 1))


@jax.jit
def describe(
    calibration: Calibration, images: jax.Array, layers: Layers, observed: jax.Array | None = None
) -> jax.Array:
    """The descriptors `(N, F)`, in the order of `descriptor_table`. Pure and differentiable.

    Args:
        calibration: From `calibrate`.
        images: `(N, M, p_1, ..., p_D)`.
        layers: Of these subjects.
        observed: `(N, M)` or the images' shape, false where data are missing.
    """
    one = jax.checkpoint(functools.partial(describe_subject, calibration))
    # One at a time, so that a subject's maps stay in the cache and are not kept for gradients.
    return jax.lax.map(one, as_subjects(calibration, images, layers, observed))


def descriptor_table(modalities: Sequence[str], rank: int) -> list[tuple[str, str]]:
    """Each descriptor's name and group. They are the same for images and volumes of any size."""
    contrasted = modalities if len(modalities) > 1 else ()
    labels: dict[Scope, Sequence[str]] = {
        "modality": modalities,
        "channel": [*modalities, *(f"{name} against the others" for name in contrasted)],
        "pair": [
            f"{modalities[i]} and {modalities[j]}"
            for i, j in zip(*pairs(len(modalities)), strict=True)
        ],
        "all": ["all modalities"],
    }
    return [
        *(
            (name.replace("@", label), group)
            for group, name, scope in _catalogue(len(modalities) > 1)
            for label in labels[scope]
        ),
        *((f"weight of shared layer {r + 1}", _PLACE) for r in range(rank)),
        ("size of the individual layer", _PLACE),
    ]


def as_subjects(
    calibration: Calibration, images: jax.Array, layers: Layers, observed: jax.Array | None
) -> Subject:
    """Pairs each image with what its layers say. Overlapping layers' weights are straightened."""
    weights = einsum("nr,rq->nq", layers.weights, calibration.straighten)
    size = power(individual_energy(layers.individual), 0.5)[:, None]
    place = jnp.concatenate([weights, size], 1) * calibration.layer_gain
    return Subject(images, population(layers), place, observed)


def describe_subject(
    calibration: Calibration, subject: Subject, attention: jax.Array | None = None
) -> jax.Array:
    """One subject's descriptors `(F,)`. `attention` `(p_1, ..., p_D)` reweights the pixels."""
    image, shared, place, observed = subject
    centre, gain = (per_channel(x, image) for x in (calibration.centre, calibration.gain))
    weights = jnp.ones_like(image[:1]) if attention is None else attention[None]
    if observed is not None:
        present = flat(observed).any(1)
        seen = per_channel(observed, image) if observed.ndim == 1 else observed
        image, shared = (jnp.where(seen, x, centre) for x in (image, shared))
    standard, residual = (image - centre) * gain, (image - shared) * gain
    if observed is not None and observed.ndim > 1:
        standard, residual = fill_holes(standard, observed), fill_holes(residual, observed)
        weights = jnp.where(observed | ~per_channel(present, image), weights, 0)
    measures = _measure(standard, residual, calibration.contrasts, weights)
    values = jnp.concatenate([*(measure.values.ravel() for measure in measures), place])
    if observed is None:
        return values
    return jnp.where(_available(present, len(place) - 1), values, calibration.typical)


def _matrix_power(gram: jax.Array, exponent: float) -> jax.Array:
    """Held fixed under differentiation, as equal eigenvalues have no finite derivative."""
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(gram))
    powers = (jnp.maximum(values, 0) + _RIDGE) ** exponent
    return einsum("ik,jk->ij", vectors * powers[None], vectors)


def _measure(
    image: jax.Array, residual: jax.Array, contrasts: jax.Array, weights: jax.Array
) -> list[Measure]:
    return [*measure_image(image, contrasts, weights), *measure_residual(residual, weights)]


@functools.cache
def _catalogue(multimodal: bool) -> list[tuple[str, str, Scope]]:
    """The group, name and scope of each measure, read off a trace so that they cannot drift."""
    found: list[Measure] = []

    def trace(image: jax.Array, contrasts: jax.Array) -> None:
        found.extend(_measure(image, image, contrasts, image))

    count = 1 + multimodal
    shapes = ((count, 16, 16), (count, count))
    jax.eval_shape(trace, *(jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes))
    return [(measure.group, name, measure.scope) for measure in found for name in measure.names]


def _needs(modalities: int, rank: int) -> np.ndarray:  # (F, M)
    """Whether each descriptor needs each modality."""
    own = np.eye(modalities, dtype=bool)
    first, second = pairs(modalities)
    none = np.zeros((1, modalities), bool)
    channel = np.concatenate([own, own | True]) if modalities > 1 else own
    rows = {"modality": own, "channel": channel, "pair": own[first] | own[second], "all": none}
    scopes = [scope for _, _, scope in _catalogue(modalities > 1)]
    return np.concatenate([*(rows[scope] for scope in scopes), none.repeat(rank + 1, 0)])


def _available(present: jax.Array, rank: int) -> jax.Array:
    """Which descriptors `(F,)` can be measured from the modalities `(M,)` that are present."""
    return (present[None] | ~_needs(len(present), rank)).all(1)
