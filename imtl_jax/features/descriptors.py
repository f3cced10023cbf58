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

from imtl_jax.core.layers import Factors, Layers, individual_energy, population
from imtl_jax.core.numerics import einsum, epsilon, flat, power
from imtl_jax.features.measures import Measure, Scope, measure_image, measure_residual, pairs
from imtl_jax.features.pyramid import fill_holes, per_channel

PLACE = "place"  # The group of the last R + 1 descriptors: the weights, then μ.
_CONTRAST_RIDGE = 1e-3  # Keeps modalities that are copies of each other from magnifying rounding.


class Calibration(NamedTuple):
    """What the descriptors learn from training images, without their labels."""

    centre: jax.Array  # (M,), each modality's mean
    gain: jax.Array  # (M,), one over its standard deviation; 0 if it is constant
    contrasts: jax.Array  # (M, M), which decorrelates the standardised modalities
    weight_gain: jax.Array  # (), one over the size of the layers' weights
    typical: jax.Array  # (F,), mean descriptors, which stand in for those of a missing modality


class Subject(NamedTuple):
    """One subject's image and layers. With a leading axis, many subjects'."""

    image: jax.Array  # (M, p_1, ..., p_D)
    weights: jax.Array  # (R,)
    individual: Factors  # D arrays (p_d,)
    observed: jax.Array | None  # (M,) or the image's shape


@jax.jit
def calibrate(images: jax.Array, layers: Layers, observed: jax.Array | None = None) -> Calibration:
    """Learns the units of the descriptors from subjects given as to `describe`.

    The typical descriptors start at 0: `learn_typical` sets them.
    """
    weights = layers.weights
    pixels = images.reshape(*images.shape[:2], -1)
    seen = jnp.ones((), bool) if observed is None else observed.reshape(*images.shape[:2], -1)
    seen = jnp.broadcast_to(seen, pixels.shape)
    count = jnp.maximum(seen.astype(images.dtype).sum((0, 2)), 1)

    def mean(x: jax.Array) -> jax.Array:  # (N, M, P) -> (M,)
        return jnp.where(seen, x, 0).sum(2).sum(0) / count

    centre = mean(pixels)
    centre += mean(pixels - centre[None, :, None])  # A second pass undoes the first's rounding.
    centred = jnp.where(seen, pixels - centre[None, :, None], 0)
    spread = power(mean(centred**2), 0.5)
    gain = power(jnp.where(spread > epsilon(images) * jnp.abs(centre), spread, 0), -1)
    z = centred * (gain * count**-0.5)[None, :, None]
    correlation = einsum("nmp,nkp->nmk", z, z).sum(0)
    # Held fixed under differentiation: equal eigenvalues have no finite derivative.
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(correlation))
    scaled = vectors * jax.lax.rsqrt(jnp.maximum(values, 0) + _CONTRAST_RIDGE)[None]
    contrasts = einsum("mk,ck->mc", scaled, vectors)
    blank = jnp.zeros(len(_needs(images.shape[1], weights.shape[1])), images.dtype)
    return Calibration(centre, gain, contrasts, power(jnp.mean(weights**2), -0.5), blank)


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
    subjects = Subject(images, layers.weights, layers.individual, observed)
    one = functools.partial(describe_subject, calibration, layers.bases)
    # One at a time, so that a subject's maps stay in the cache and are not kept for gradients.
    return jax.lax.map(jax.checkpoint(one), subjects)


def descriptor_table(modalities: Sequence[str], ndim: int, rank: int) -> list[tuple[str, str]]:
    """Each descriptor's name and group. They are the same for any number `ndim` of spatial axes."""
    del ndim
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
        *((f"weight of shared layer {r + 1}", PLACE) for r in range(rank)),
        ("size of the individual layer", PLACE),
    ]


def describe_subject(
    calibration: Calibration, bases: Factors, subject: Subject, attention: jax.Array | None = None
) -> jax.Array:
    """One subject's descriptors `(F,)`. `attention` `(p_1, ..., p_D)` reweights the pixels."""
    image, observed = subject.image, subject.observed
    shared = population(Layers(subject.weights[None], bases, ()))[0]
    centre, gain = (per_channel(x, image) for x in (calibration.centre, calibration.gain))
    weights = jnp.ones_like(image[:1]) if attention is None else attention[None]
    if observed is not None:
        image = jnp.where(
            per_channel(observed, image) if observed.ndim == 1 else observed, image, centre
        )
    standard, residual = (image - centre) * gain, (image - shared) * gain
    present = jnp.ones(len(image), bool) if observed is None else flat(observed).any(1)
    residual = jnp.where(per_channel(present, image), residual, 0)
    if observed is not None and observed.ndim > 1:
        standard, residual = fill_holes(standard, observed), fill_holes(residual, observed)
        weights = jnp.where(observed | ~per_channel(present, image), weights, 0)
    measures = _measure(standard, residual, calibration.contrasts, weights)
    size = power(individual_energy(subject.individual), 0.5)[None]
    place = jnp.concatenate([subject.weights, size]) * calibration.weight_gain
    values = jnp.concatenate([*(measure.values.ravel() for measure in measures), place])
    if observed is None:
        return values
    return jnp.where(_available(present, len(subject.weights)), values, calibration.typical)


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
