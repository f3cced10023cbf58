"""A study's large images at another scale, still read only region by region."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from imtl_jax.data.formats.images import Image
from imtl_jax.data.formats.regions import Regions
from imtl_jax.data.studies.study import Study

_PREVIEW_SIDE = 512
_SAME = 1.02  # Spacings within this ratio count as one.


def at_spacing(study: Study, spacing: Sequence[float] | None) -> Study:
    """So that tiles show one field of view. Images that state no spacing are left alone."""
    sizes = study.shapes.copy()
    if spacing is not None:
        apart = np.abs(np.log(study.spacings / spacing)) > np.log(_SAME)
        for n in np.flatnonzero(apart.any(axis=1)).tolist():
            sizes[n] = _regions(study, n).at(spacing, study.spacings[n]).size
    return _resized(study, sizes)


def previews(study: Study) -> Study:
    """With every image that stays on disk shrunk to fit in memory."""
    sizes = study.shapes.copy()
    for n, subject in enumerate(study.files.subjects if study.files else ()):
        if subject.lazy:
            sizes[n, -2:] = np.ceil(sizes[n, -2:] * min(1, _PREVIEW_SIDE / sizes[n, -2:].max()))
    return _resized(study, sizes)


def _regions(study: Study, n: int) -> Regions:
    image = study.images[n]
    if isinstance(image, Regions):
        return image
    return Regions.of(Image(np.asarray(image), None), study.paths[n])


def _resized(study: Study, sizes: np.ndarray) -> Study:
    if (sizes == study.shapes).all():
        return study
    whole = len(study.observed.shape) == 2
    return study._replace(
        images=_Images(study, sizes),
        observed=study.observed if whole else _Masks(study, sizes),
        shapes=sizes,
        spacings=study.spacings * study.shapes / sizes,
    )


class _Images:
    def __init__(self, study: Study, sizes: np.ndarray) -> None:
        self._study, self._sizes = study, sizes
        self.dtype = np.result_type(study.images.dtype, np.float32)

    def __getitem__(self, n: int) -> Regions:
        image, observed = _regions(self._study, n), self._study.observed
        if len(observed.shape) > 2 and not image.lazy and image.dtype.kind == "f":
            pixels = image[:]  # A NaN under the mask must not seep out of it.
            pixels = np.where(np.isfinite(pixels) | np.asarray(observed[n], bool), pixels, 0)
            image = Regions.of(Image(pixels, None), image.name)
        return image.resized(self._sizes[n])


class _Masks:
    def __init__(self, study: Study, sizes: np.ndarray) -> None:
        self._observed, self._sizes, self.shape = study.observed, sizes, study.observed.shape

    def __getitem__(self, n: int) -> Any:
        mask = Image(np.asarray(self._observed[n], bool), None)
        return Regions.of(mask, "a mask").resized(self._sizes[n])[:] >= 0.5
