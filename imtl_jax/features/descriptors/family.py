"""The descriptors as a family."""

import jax
import numpy as np

from imtl_jax.core.layers import Factors, Layers
from imtl_jax.features.descriptors.calibration import (
    Calibration,
    Moments,
    calibrate,
    check_calibration,
    pixel_moments,
)
from imtl_jax.features.descriptors.catalogue import count_levels, descriptor_table, needs
from imtl_jax.features.descriptors.describe import describe
from imtl_jax.features.descriptors.evidence import evidence
from imtl_jax.features.family import Batch, Family, Layout, Training

RESOLUTION = 1e-5  # Descriptors have no unit, and differences below this are rounding.
_UNSET = np.finfo(np.float32).max  # Marks what could not be measured, until the means are known.


def _learn(training: Training) -> Calibration:
    moments, weights, individual = training.over(_moments_and_layers, None)
    layers = Layers(weights, training.bases, individual)
    return calibrate(moments, layers, np.full(_count(training.layout), _UNSET))


def _moments_and_layers(_: None, batch: Batch) -> tuple[Moments, jax.Array, Factors]:
    moments = pixel_moments(batch.images, batch.observed)
    return moments, batch.layers.weights, batch.layers.individual


def _settle(
    calibration: Calibration, described: np.ndarray, present: np.ndarray | None
) -> tuple[Calibration, np.ndarray]:
    """Averages each descriptor where it could be measured, and puts that in where it could not."""
    measured = described != _UNSET
    total = described.sum(0, float, where=measured)
    typical = (total / measured.sum(0).clip(1)).astype(described.dtype)
    return calibration._replace(typical=typical), np.where(measured, described, typical)


def _count(layout: Layout) -> int:
    return len(needs(len(layout.modalities), count_levels(layout.shape), layout.rank))


def _check(calibration: Calibration, layout: Layout) -> None:
    check_calibration(calibration, len(layout.modalities), layout.rank, _count(layout))


FAMILY = Family(
    describe=lambda state, batch: describe(state, batch.images, batch.layers, batch.observed),
    columns=lambda _, layout: descriptor_table(layout),
    learn=_learn,
    settle=_settle,
    evidence=lambda state, batch, slopes: evidence(
        state, batch.images, batch.layers, slopes, batch.observed
    ),
    stand_in=lambda calibration: np.asarray(calibration.typical),
    resolution=RESOLUTION,
    copies=(8, 24),
    records=(Calibration,),
    check=_check,
)
