"""The units of the descriptors, which are learned from training images without their labels."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from imtl_jax.compiler.program import program
from imtl_jax.core.layers import Layers, individual_energy
from imtl_jax.core.numerics import einsum, power

_RIDGE = 1e-3  # Keeps modalities or layers that copy each other from magnifying rounding.


class Calibration(NamedTuple):
    """Model files hold this record, for release 1's descriptors and for the present ones."""

    centre: jax.Array  # (M,), each modality's mean
    gain: jax.Array  # (M,), one over its standard deviation; 0 if it is constant
    contrasts: jax.Array  # (M, M), which decorrelates the standardised modalities
    straighten: jax.Array  # (R, R), from weights to those on the nearest orthonormal layers
    layer_gain: jax.Array  # (), one over the weights' spread between subjects
    typical: jax.Array  # (F,), mean descriptors, which stand in for those of a missing modality


class Moments(NamedTuple):
    """All that calibration needs of each subject's pixels, so that it can read them in batches."""

    pixels: jax.Array  # (N, M), how many were observed
    mean: jax.Array  # (N, M), over those
    gram: jax.Array  # (N, 2M, 2M), of the M images less their means, and then of their M masks


@program
def pixel_moments(images: jax.Array, observed: jax.Array | None) -> Moments:
    """Of images `(N, M, p_1, ..., p_D)`; `observed` has their shape or is `(N, M)`."""
    pixels = images.reshape(*images.shape[:2], -1)
    seen = jnp.ones((), bool) if observed is None else observed.reshape(*images.shape[:2], -1)
    seen = jnp.broadcast_to(seen, (*pixels.shape[:2], seen.shape[-1] if seen.ndim else 1))
    mask, repeats = seen.astype(images.dtype), pixels.shape[2] // seen.shape[2]
    count = repeats * mask.sum(2, keepdims=True)
    mean = jnp.where(seen, pixels, 0).sum(2, keepdims=True) / jnp.maximum(count, 1)
    centred, inner = jnp.where(seen, pixels - mean, 0), functools.partial(einsum, "nap,nbp->nab")
    mixed = inner(centred if repeats == 1 else centred.sum(2, keepdims=True), mask)
    blocks = [[inner(centred, centred), mixed], [mixed.swapaxes(1, 2), repeats * inner(mask, mask)]]
    return Moments(count[..., 0], mean[..., 0], jnp.block(blocks))


def calibrate(moments: Moments, layers: Layers, typical: np.ndarray) -> Calibration:
    """Learns the units from some subjects. `typical` `(F,)` is taken as it is given."""
    counts, means, gram = (np.asarray(x, float) for x in moments)
    dtype, modalities = moments.mean.dtype, means.shape[1]
    count = counts.sum(0).clip(1)
    rounding = np.einsum("nmm->m", gram[:, :modalities, modalities:])  # What the means left.
    centre = ((counts * means).sum(0) + rounding) / count
    # An image less the centre is the image less its own mean, plus a multiple of its mask.
    identity = np.broadcast_to(np.eye(modalities), (*means.shape, modalities))
    mix = np.concatenate([identity, identity * (means - centre)[:, None]], 1)
    scatter = (mix.swapaxes(1, 2) @ gram @ mix).sum(0)
    spread = np.sqrt(np.diagonal(scatter).clip(0) / count)
    gain = _inverse(spread * (spread > np.finfo(dtype).eps * np.abs(centre)))
    bases = [np.asarray(basis, float) for basis in layers.bases]
    overlaps = np.prod([basis.swapaxes(1, 2) @ basis for basis in bases], 0).sum(0)
    learned = (
        centre,
        gain,
        _matrix_power(scatter * np.outer(gain, gain) / np.sqrt(np.outer(count, count)), -0.5),
        _matrix_power(overlaps, 0.5),
        _inverse(np.sqrt(np.asarray(layers.weights, float).var(0).mean())),
        typical,
    )
    return Calibration._make(np.asarray(x, dtype) for x in learned)


def check_calibration(calibration: Calibration, modalities: int, rank: int, features: int) -> None:
    """Raises a ValueError unless each part has its shape."""
    shapes = [(modalities,), (modalities,), (modalities,) * 2, (rank, rank), (), (features,)]
    if [np.shape(x) for x in calibration] != shapes:
        raise ValueError("the calibration does not suit the bases")


def place_descriptors(calibration: Calibration, layers: Layers) -> jax.Array:  # (N, R + 1)
    """The weights, straightened where the layers overlap, and the individual layer's size."""
    weights = einsum("nr,rq->nq", layers.weights, calibration.straighten)
    size = power(individual_energy(layers.individual), 0.5)[:, None]
    return jnp.concatenate([weights, size], 1) * calibration.layer_gain


def place_table(rank: int) -> list[tuple[str, str]]:
    """The name and group of each of `place_descriptors`."""
    names = [
        *(f"weight of shared layer {r + 1}" for r in range(rank)),
        "size of the individual layer",
    ]
    return [(name, "place") for name in names]


def _inverse(x: np.ndarray) -> np.ndarray:
    return (x > 0) / np.where(x > 0, x, 1)


def _matrix_power(gram: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(np.nan_to_num(gram, posinf=0, neginf=0))
    return vectors * (values.clip(0) + _RIDGE) ** exponent @ vectors.T
