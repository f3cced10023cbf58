"""Brings images from their own grids to a model's, and maps back again."""

import warnings
from collections.abc import Sequence

import numpy as np

from imtl_jax.data.formats.resampling import resample
from imtl_jax.data.studies.own_grids import OwnGrids
from imtl_jax.engine.grid import Grid, GridWarning
from imtl_jax.engine.inputs import Images
from imtl_jax.engine.sources import ArraySubjects

_CACHE_BYTES = 2**28


def on_grid(own: OwnGrids, grid: Grid, new: bool, memory: float | None = None) -> Images:
    """The images as one array, with a warning of whatever that costs them."""
    for caution in grid.cautions(own, new):
        warnings.warn(caution, GridWarning, stacklevel=4)
    sizes = grid.sizes(own)
    as_they_are = (sizes == own.shapes).all() and (sizes == grid.shape).all()
    if as_they_are and isinstance(own.images, ArraySubjects):
        return own.images.whole(own.rows)  # An array is faster read in runs of subjects.
    return _Regridded(own, sizes, grid.shape, min(_CACHE_BYTES, (memory or np.inf) / 4))


def to_own_grids(maps: np.ndarray, own: OwnGrids, grid: Grid) -> np.ndarray | list[np.ndarray]:
    """Maps `(N, *grid.shape)` on each image's own pixels: a list, if their sizes differ.

    A map keeps its sum over the image, and is 0 where the image was cropped.
    """
    sizes = grid.sizes(own)
    if (sizes == own.shapes).all() and (sizes == grid.shape).all():
        return maps
    returned = [
        resample(_centred(each[None], size), shape)[0] * np.float32(size.prod() / shape.prod())
        for each, size, shape in zip(maps, sizes, own.shapes, strict=True)
    ]
    return np.stack(returned) if (own.shapes == own.shapes[0]).all() else returned


class _Regridded(Images):
    """Padding is unobserved. Resampled images are kept while they fit in `room` bytes."""

    def __init__(self, own: OwnGrids, sizes: np.ndarray, shape: Sequence[int], room: float) -> None:
        self._own, self._sizes, self._room = own, sizes, room
        self._kept: dict[int, tuple[np.ndarray, np.ndarray | None]] = {}
        self.shape = (*own.present.shape, *shape)
        self.modalities, self.names = own.modalities, own.names
        by_pixel = own.masks is not None or (sizes < shape).any()
        self.mask_shape = self.shape[1:] if by_pixel else self.shape[1:2]
        if not by_pixel and own.present.all():
            self.mask_shape = None

    def _rows(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray | None]:
        images = np.zeros((stop - start, *self.shape[1:]), np.float32)
        mask = None if self.mask_shape is None else np.zeros((len(images), *self.mask_shape), bool)
        for row, n in enumerate(range(start, stop)):
            pixels, seen = self._resampled(n)
            source, target = _overlap(pixels.shape[1:], self.shape[2:])
            images[row][target] = pixels[source]
            if mask is not None:
                mask[row][target if mask.ndim > 2 else ...] = True if seen is None else seen[source]
                mask[row][~self._own.present[n]] = False
        return images, mask

    def _resampled(self, n: int) -> tuple[np.ndarray, np.ndarray | None]:
        if n in self._kept:
            return self._kept[n]
        with np.errstate(over="ignore"):
            pixels, seen = self._own.pixels(n).astype(np.float32, copy=False), self._own.mask(n)
        if pixels.shape[1:] == tuple(size := self._sizes[n]):
            return pixels, seen
        if seen is None:
            pixels = resample(pixels, size)
        else:  # What lies under the mask must not seep into its neighbours.
            share = resample(seen.astype(np.float32), size)
            pixels = resample(np.where(seen, pixels, 0), size) / np.maximum(share, 1e-6)
            seen = (share > 0) & (share >= share.max() / 2)
        if pixels.nbytes <= self._room:
            self._kept[n], self._room = (pixels, seen), self._room - pixels.nbytes
        return pixels, seen


def _centred(pixels: np.ndarray, shape: np.ndarray) -> np.ndarray:  # (C, *shape)
    result = np.zeros((len(pixels), *shape), pixels.dtype)
    source, target = _overlap(pixels.shape[1:], shape.tolist())
    result[target] = pixels[source]
    return result


def _overlap(first: Sequence[int], second: Sequence[int]) -> tuple[tuple, tuple]:
    """The box that two shapes share about their centres, in each, after an axis of channels."""

    def box(shape: Sequence[int]) -> tuple:
        shared = np.minimum(first, second)
        starts = (shape - shared) // 2
        return slice(None), *map(slice, starts, starts + shared)

    return box(first), box(second)
