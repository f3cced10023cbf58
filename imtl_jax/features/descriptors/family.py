"""The descriptors as a family."""

import jax
import numpy as np

from imtl_jax.core.layers import Factors, Layers, blank_layers
from imtl_jax.features.compiling import suited_to
from imtl_jax.features.descriptors.describe import (
    RESOLUTION,
    Calibration,
    Moments,
    calibrate,
    calibrate_from,
    describe,
    descriptor_table,
    learn_typical,
    pixel_moments,
)
from imtl_jax.features.descriptors.evidence import evidence
from imtl_jax.features.family import Batch, Family, Layout, Training


def _learn(training: Training) -> Calibration:
    moments, weights, individual = training.over(_moments_and_layers, None)
    calibration = calibrate_from(moments, Layers(weights, training.bases, individual))
    present = np.einsum("naa->na", moments.gram)[:, len(training.bases[0]) :] > 0
    return learn_typical(calibration, training.over(_describe, calibration), present)


def _moments_and_layers(_: None, batch: Batch) -> tuple[Moments, jax.Array, Factors]:
    moments = pixel_moments(batch.images, batch.observed)
    return moments, batch.layers.weights, batch.layers.individual


def _describe(calibration: Calibration, batch: Batch) -> jax.Array:
    images, observed, layers = batch
    return suited_to(images, describe)(calibration, images, layers, observed)


def _evidence(calibration: Calibration, batch: Batch, slopes: jax.Array) -> jax.Array:
    images, observed, layers = batch
    return suited_to(images, evidence)(calibration, images, layers, slopes, observed)


def _check(calibration: Calibration, layout: Layout) -> None:
    count = len(layout.modalities)
    fresh = jax.eval_shape(
        lambda images, bases: calibrate(images, blank_layers(bases, 1)),
        jax.ShapeDtypeStruct((1, count, *layout.shape), np.float32),
        tuple(jax.ShapeDtypeStruct((count, p, layout.rank), np.float32) for p in layout.shape),
    )
    if [x.shape for x in fresh] != [x.shape for x in calibration]:
        raise ValueError("the calibration does not suit the bases")


FAMILY = Family(
    describe=_describe,
    columns=lambda _, layout: descriptor_table(layout.modalities, layout.rank),
    learn=_learn,
    evidence=_evidence,
    stand_in=lambda calibration: np.asarray(calibration.typical),
    resolution=RESOLUTION,
    copies=(8, 100),
    encoding_steps=10,  # The individual factors converge slowly, and these do not use them.
    records=(Calibration,),
    check=_check,
)
