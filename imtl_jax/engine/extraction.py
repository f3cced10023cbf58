"""From images to features, with everything that was learned without labels."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from imtl_jax.core.encoding import encode_subjects
from imtl_jax.core.layers import Factors, Layers, population
from imtl_jax.core.subjects import prepare
from imtl_jax.engine.compiling import suited_to
from imtl_jax.engine.decomposition import Settings
from imtl_jax.engine.inputs import Images
from imtl_jax.engine.placement import Placement, fetch
from imtl_jax.features.descriptors.describe import (
    Calibration,
    Moments,
    calibrate_from,
    describe,
    descriptor_table,
    learn_typical,
    pixel_moments,
)
from imtl_jax.features.descriptors.evidence import evidence
from imtl_jax.features.paper import paper_feature_table, paper_features

FEATURES = ("descriptors", "paper")

# Batches have one size whatever N is, so that one compilation serves every call.
_BATCH, _BATCH_BYTES = 16, 2**22
# Working memory in units of one subject's images: for each subject in a batch, and besides.
_COPIES = {"descriptors": (8, 100), "paper": (8, 0)}
_SAMPLE = 64  # Subjects that calibrate the descriptors.

# The individual factors converge slowly, and only the paper's features use them.
_ENCODING_TOL = 1e-6
_ENCODING_STEPS = {"descriptors": 10, "paper": 300}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Extractor:
    """The bases, and the descriptors' calibration; that is None for the paper's features."""

    bases: Factors
    penalty: float
    calibration: Calibration | None
    steps: int
    individual: bool = dataclasses.field(metadata={"static": True})

    def table(self, modalities: Sequence[str] | None) -> list[tuple[str, str]]:
        """Each feature's name and group."""
        count, _, rank = self.bases[0].shape
        if self.calibration is None:
            return paper_feature_table(rank, [basis.shape[1] for basis in self.bases])
        names = modalities or [f"modality {m + 1}" for m in range(count)]
        return descriptor_table(names, rank)

    def over(self, placement: Placement, function: Callable[..., Any], *rows: np.ndarray) -> Any:
        """Runs one of this module's functions of a batch over all subjects."""
        size = batch_size(placement, "paper" if self.calibration is None else "descriptors")
        return placement.map(function, size, "describing", self, *rows)


def batch_size(placement: Placement, features: str) -> int:
    """Subjects a device in each batch of features."""
    most = min(_BATCH, _BATCH_BYTES // placement.images.subject_bytes)
    return max(1, min(most, placement.affordable(*_COPIES[features])))


def fit_extractor(
    placement: Placement, bases: Factors, settings: Settings, features: str
) -> Extractor:
    """Calibrates the descriptors, if they are wanted, on evenly spaced training subjects."""
    extractor = Extractor(
        bases, settings.penalty, None, _ENCODING_STEPS[features], settings.individual
    )
    if features == "paper":
        return extractor
    count, size = len(placement.images), batch_size(placement, features)
    sample = np.linspace(0, count - 1, min(count, _SAMPLE)).round().astype(int)

    def over_sample(extractor: Extractor, function: Callable[..., Any]) -> Any:
        parts = []
        for start in range(0, len(sample), size):
            batch = Placement(
                Images(*placement.gather(sample[start : start + size])), None, None, False
            )
            parts.append(batch.map(function, size, "calibrating", extractor))
        return jax.tree.map(lambda *rows: np.concatenate(rows), *parts)

    moments, (weights, individual) = over_sample(extractor, _moments_and_layers)
    calibration = fetch(calibrate_from(moments, Layers(weights, bases, individual)))
    described = over_sample(dataclasses.replace(extractor, calibration=calibration), extract)
    present = np.einsum("naa->na", moments.gram)[:, len(bases[0]) :] > 0
    calibration = fetch(learn_typical(calibration, described, present))
    return dataclasses.replace(extractor, calibration=calibration)


def encode_all(extractor: Extractor, placement: Placement) -> Layers:
    """Every subject's layers, as NumPy arrays."""
    weights, individual = extractor.over(placement, _own_layers)
    return Layers(weights, extractor.bases, individual)


def encode_batch(extractor: Extractor, images: jax.Array, observed: jax.Array | None) -> Layers:
    """A batch's layers. Training and new subjects alike get theirs here."""
    return encode_subjects(
        extractor.bases,
        images,
        observed,
        jax.numpy.float32(extractor.penalty),
        np.float32(_ENCODING_TOL),
        jax.numpy.int32(extractor.steps),
        individual=extractor.individual,
    )


def extract(extractor: Extractor, images: jax.Array, observed: jax.Array | None) -> jax.Array:
    """A batch's features `(n, F)`."""
    layers = encode_batch(extractor, images, observed)
    if extractor.calibration is None:
        return paper_features(layers)
    return suited_to(images, describe)(extractor.calibration, images, layers, observed)


def explain(
    extractor: Extractor, images: jax.Array, observed: jax.Array | None, slopes: jax.Array
) -> jax.Array:
    """A batch's evidence maps, from its score's gradient `(n, F)` in the features."""
    if extractor.calibration is None:
        return _gradient_times_residual(extractor, images, observed, slopes)
    layers = encode_batch(extractor, images, observed)
    return suited_to(images, evidence)(extractor.calibration, images, layers, slopes, observed)


@jax.jit
def _gradient_times_residual(
    extractor: Extractor, images: jax.Array, observed: jax.Array | None, slopes: jax.Array
) -> jax.Array:
    """To first order, what the score would lose if a pixel held only the shared layers."""
    images = prepare(images, observed).images
    gradient = jax.grad(lambda x: (extract(extractor, x, observed) * slopes).sum())(images)
    return (gradient * (images - population(encode_batch(extractor, images, observed)))).sum(axis=1)


def _own_layers(
    extractor: Extractor, images: jax.Array, observed: jax.Array | None
) -> tuple[jax.Array, Factors]:
    layers = encode_batch(extractor, images, observed)
    return layers.weights, layers.individual


def _moments_and_layers(
    extractor: Extractor, images: jax.Array, observed: jax.Array | None
) -> tuple[Moments, tuple[jax.Array, Factors]]:
    return pixel_moments(images, observed), _own_layers(extractor, images, observed)
