"""Maps of where in an image a score comes from."""

import jax
import jax.numpy as jnp

from imtl_jax.compat.descriptors_1.describe import (
    Subject,
    as_subjects,
    describe_subject,
)
from imtl_jax.compat.descriptors_1.pyramid import blur
from imtl_jax.compiler.program import program
from imtl_jax.core.layers import Layers
from imtl_jax.features.descriptors.calibration import Calibration
from imtl_jax.features.descriptors.evidence import evidence_of_weights


@program(remember=True)
def evidence(
    calibration: Calibration,
    images: jax.Array,
    layers: Layers,
    gradient: jax.Array,
    observed: jax.Array | None = None,
) -> jax.Array:
    """For each subject a map `(N, p_1, ..., p_D)`, positive where a place raises the score.

    Descriptors are averages and maxima over the pixels. A pixel's evidence is how fast the score
    would rise if that pixel counted for more in them. To this is added the shared layers' part.

    Args:
        calibration: As in `describe`, like `images`, `layers` and `observed`.
        gradient: `(N, F)`, of each subject's score in its descriptors.
    """

    def influence(scored: tuple[Subject, jax.Array]) -> jax.Array:
        subject, slopes = scored
        even = jnp.ones_like(subject.image[0])
        return jax.grad(lambda a: (describe_subject(calibration, subject, a) * slopes).sum())(even)

    subjects = as_subjects(calibration, images, layers, observed)
    pooled = blur(jax.lax.map(influence, (subjects, gradient)))
    return pooled + evidence_of_weights(calibration, layers, subjects.place, gradient)
