"""Maps of where in an image a score comes from."""

import jax
import jax.numpy as jnp

from imtl_jax.compiler.program import program
from imtl_jax.core.layers import Layers, population
from imtl_jax.features.descriptors.calibration import Calibration, place_descriptors
from imtl_jax.features.descriptors.describe import Subject, describe_subject, plans
from imtl_jax.features.descriptors.tiles import as_tiles, blur

_SHARP = 0.25  # The share left unsmoothed, so that a speck's peak stays on its own pixel.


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

        def score(more: jax.Array) -> jax.Array:
            first, second = (1 + as_tiles(plan, more) for plan in plans(subject.image.shape))
            return describe_subject(calibration, layers.bases, subject, (first, second)) @ slopes

        return jax.grad(score)(jnp.zeros_like(subject.image[0]))

    place = place_descriptors(calibration, layers)
    raw = jax.lax.map(influence, (Subject(images, layers.weights, place, observed), gradient))
    pooled = _SHARP * raw + (1 - _SHARP) * blur(raw)
    maps = pooled + evidence_of_weights(calibration, layers, place, gradient)
    if observed is None or observed.ndim == 2:
        return maps
    return jnp.where(observed.any(1), maps, 0)


def evidence_of_weights(
    calibration: Calibration, layers: Layers, place: jax.Array, gradient: jax.Array
) -> jax.Array:
    """The pattern that the score looks for, times the subject's departure from the usual layers."""

    def picture(straight: jax.Array) -> jax.Array:  # (N, R) -> (N, M, p_1, ..., p_D)
        weights = jnp.linalg.solve(calibration.straighten, straight.T).T
        return population(layers._replace(weights=weights))

    weights = slice(-place.shape[1], -1)
    departure = place[:, :-1] - calibration.typical[None, weights]
    return (picture(gradient[:, weights]) * picture(departure)).sum(1)
