"""Maps of where in an image a score comes from."""

import jax
import jax.numpy as jnp

from imtl_jax.core.layers import Factors, Layers
from imtl_jax.features.descriptors import Calibration, Subject, describe_subject
from imtl_jax.features.pyramid import blur


@jax.jit
def evidence(
    calibration: Calibration,
    images: jax.Array,
    layers: Layers,
    gradient: jax.Array,
    observed: jax.Array | None = None,
) -> jax.Array:
    """For each subject a map `(N, p_1, ..., p_D)`, positive where a place raises the score."""
    subjects = Subject(images, layers.weights, layers.individual, observed)
    return jax.lax.map(
        lambda scored: _evidence(calibration, layers.bases, scored), (subjects, gradient)
    )


def _evidence(
    calibration: Calibration, bases: Factors, scored: tuple[Subject, jax.Array]
) -> jax.Array:
    subject, gradient = scored
    ones = jnp.ones_like(subject.image[0])
    _, pull_back = jax.vjp(lambda a: describe_subject(calibration, bases, subject, a), ones)
    return blur(pull_back(gradient)[0][None])[0]
