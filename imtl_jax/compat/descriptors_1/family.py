"""Release 1's descriptors as a family. No new model learns it."""

import jax

from imtl_jax.compat.descriptors_1.describe import describe, descriptor_table
from imtl_jax.compat.descriptors_1.evidence import evidence
from imtl_jax.features.descriptors import family
from imtl_jax.features.descriptors.calibration import Calibration, check_calibration
from imtl_jax.features.family import Batch, Family, Layout


def _describe(calibration: Calibration, batch: Batch) -> jax.Array:
    return describe(calibration, batch.images, batch.layers, batch.observed)


def _evidence(calibration: Calibration, batch: Batch, slopes: jax.Array) -> jax.Array:
    return evidence(calibration, batch.images, batch.layers, slopes, batch.observed)


def _check(calibration: Calibration, layout: Layout) -> None:
    features = len(descriptor_table(layout.modalities, layout.rank))
    check_calibration(calibration, len(layout.modalities), layout.rank, features)


FAMILY = Family(
    describe=_describe,
    columns=lambda _, layout: descriptor_table(layout.modalities, layout.rank),
    evidence=_evidence,
    stand_in=family.FAMILY.stand_in,
    resolution=family.RESOLUTION,
    copies=(8, 100),
    records=(Calibration,),
    check=_check,
)
