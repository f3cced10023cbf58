"""A batch's descriptors, as a pure and differentiable function.

Most measure the image itself. One group measures what the shared layers leave of it, and one,
the layers' weights, keeps what happens at a fixed place.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from imtl_jax.compiler.program import program
from imtl_jax.core.layers import Layers, population
from imtl_jax.core.numerics import flat
from imtl_jax.features.descriptors import residual
from imtl_jax.features.descriptors.calibration import Calibration, place_descriptors
from imtl_jax.features.descriptors.catalogue import blocks, count_levels, needs
from imtl_jax.features.descriptors.measures import View
from imtl_jax.features.descriptors.pooling import per_channel
from imtl_jax.features.descriptors.summary import Maps, Summary, pairs, summarise
from imtl_jax.features.descriptors.tiles import Tiling, plan_tiles


class Subject(NamedTuple):
    """What is described of one subject. With a leading axis, of many."""

    image: jax.Array  # (M, p_1, ..., p_D)
    weights: jax.Array  # (R,) of its shared layers
    place: jax.Array  # (R + 1,), the descriptors that come straight from its layers
    observed: jax.Array | None  # (M,) or the image's shape


@program(remember=True)
def describe(
    calibration: Calibration, images: jax.Array, layers: Layers, observed: jax.Array | None = None
) -> jax.Array:
    """The descriptors `(N, F)`, in the order of `descriptor_table`.

    Args:
        calibration: From `calibrate`.
        images: `(N, M, p_1, ..., p_D)`.
        layers: Of these subjects.
        observed: `(N, M)` or the images' shape, false where data are missing.
    """
    subjects = Subject(images, layers.weights, place_descriptors(calibration, layers), observed)
    one = functools.partial(describe_subject, calibration, layers.bases)
    return jax.lax.map(jax.checkpoint(one), subjects)  # No subject's maps are kept for gradients.


def plans(shape: tuple[int, ...]) -> tuple[Tiling, Tiling]:
    """The tiles of an image `(M, p_1, ..., p_D)`, and those of its residual."""
    first, second = (
        plan_tiles(shape[1:], shape[0], k) for k in (count_levels(shape[1:]), residual.LEVELS)
    )
    return first, second


def describe_subject(
    calibration: Calibration,
    bases: tuple[jax.Array, ...],
    subject: Subject,
    attention: tuple[jax.Array | None, jax.Array | None] = (None, None),
) -> jax.Array:
    """One subject's descriptors `(F,)`. `attention` reweights the samples of both `plans`."""
    image, weights, place, observed = subject
    (whole, fine), modalities = plans(image.shape), len(image)
    centre, gain = (per_channel(x, image) for x in (calibration.centre, calibration.gain))
    shared = population(Layers(weights[None], bases, ()))[0]
    standard, left = (image - centre) * gain, (image - shared) * gain
    seen = jnp.ones((1, *image.shape[1:]), bool)
    if observed is not None:
        present = flat(observed).any(1)
        mask = per_channel(observed, image) if observed.ndim == 1 else observed
        standard, left = (jnp.where(mask, x, 0) for x in (standard, left))
        if observed.ndim > 1:  # A missing modality is measured as blank wherever there is an image.
            anywhere = observed.any(0, keepdims=True) | ~present.any()
            seen = observed | (anywhere & ~per_channel(present, image))
    summary = summarise(whole, standard, seen, calibration.contrasts, attention[0])
    scopes = _scopes(summary, *residual.count_specks(fine, left, seen, attention[1]))
    parts = []
    for _, measure, scope, tone, levels in blocks(modalities, len(whole.counts)):
        values = measure.value(View(scopes[scope], tone, summary.frame))
        parts.append(values[levels.start : levels.stop : levels.step].ravel())
    values = jnp.concatenate([*parts, place])
    if observed is None:
        return values
    lacking = needs(modalities, len(whole.counts), len(weights)) & ~present[None]
    return jnp.where(lacking.any(1), calibration.typical, values)


def _scopes(summary: Summary, specks: Maps, joint_specks: Maps) -> dict[str, Maps]:
    members = zip(("first", "second"), pairs(len(summary.frame.level)), strict=True)
    squares = {
        f"{which} {name}": summary.own[name][:, index]
        for which, index in members
        for name in ("level 2", "detail 2")
    }
    return {
        "modality": summary.own,
        "contrast": summary.contrast,
        "pair": summary.shared | squares,
        "residual": specks,
        "all residuals": joint_specks,
        "region": {},
    }
