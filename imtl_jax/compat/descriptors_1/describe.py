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

from imtl_jax.compat.descriptors_1.measures import (
    Measure,
    Scope,
    measure_image,
    measure_residual,
    pairs,
)
from imtl_jax.compat.descriptors_1.pyramid import fill_holes, per_channel
from imtl_jax.compiler.program import program
from imtl_jax.core.layers import Layers, population
from imtl_jax.core.numerics import flat
from imtl_jax.features.descriptors.calibration import Calibration, place_descriptors, place_table


class Subject(NamedTuple):
    """What is described of one subject. With a leading axis, of many."""

    image: jax.Array  # (M, p_1, ..., p_D)
    shared: jax.Array  # the part of it that the shared layers explain
    place: jax.Array  # (R + 1,), the descriptors that come straight from its layers
    observed: jax.Array | None  # (M,) or the image's shape


@program(remember=True)
def describe(
    calibration: Calibration, images: jax.Array, layers: Layers, observed: jax.Array | None = None
) -> jax.Array:
    """The descriptors `(N, F)`, in the order of `descriptor_table`. Pure and differentiable.

    Args:
        calibration: From a stored model.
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
        *place_table(rank),
    ]


def as_subjects(
    calibration: Calibration, images: jax.Array, layers: Layers, observed: jax.Array | None
) -> Subject:
    """Pairs each image with what its layers say. Overlapping layers' weights are straightened."""
    return Subject(images, population(layers), place_descriptors(calibration, layers), observed)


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
