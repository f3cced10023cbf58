"""Arrays of subjects that are read only when indexed, so that a study need not fit in memory."""

import abc
import collections
import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from imtl_jax.data.formats.stored import describe_shape
from imtl_jax.data.studies.files import StudyFiles
from imtl_jax.data.studies.subject import SubjectFiles

_NAMES_SHOWN = 3
_log = logging.getLogger(__name__)


class LazyArray(abc.ABC):
    """Gives a NumPy array for an integer, a slice, an index array or a mask over its first axis."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @abc.abstractmethod
    def _take(self, indices: np.ndarray) -> np.ndarray:
        """The subjects at `indices` (n,), which are in range but may be in any order."""

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> np.ndarray:
        if isinstance(key, tuple):  # scikit-learn asks for array[rows, ...].
            rows = self[key[0]]
            return rows[key[1:] if rows.ndim < self.ndim else (slice(None), *key[1:])]
        if isinstance(key, slice):
            return self._take(np.arange(*key.indices(len(self))))
        indices = np.arange(len(self))[key]
        return self._take(indices) if indices.ndim else self._take(indices[None])[0]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)


class Subset(LazyArray):
    """Some subjects of a NumPy, memory-mapped, HDF5, Zarr or lazy array, in any order."""

    def __init__(self, array: Any, indices: ArrayLike | slice) -> None:
        self._array = array
        self._indices = np.arange(array.shape[0])[indices]  # type: ignore[index]
        self.shape = (len(self._indices), *array.shape[1:])
        self.dtype = np.dtype(array.dtype)
        files = array if isinstance(array, ImageFiles | Subset) else None
        self.modalities: Sequence[str] | None = getattr(files, "modalities", None)
        observed = getattr(files, "observed", None)
        self.observed: np.ndarray | None = None if observed is None else observed[self._indices]

    def _take(self, indices: np.ndarray) -> np.ndarray:
        wanted = self._indices[indices]
        if not len(wanted):
            return np.empty((0, *self.shape[1:]), self.dtype)
        if (np.diff(wanted) == 1).all():
            return np.asarray(self._array[int(wanted[0]) : int(wanted[-1]) + 1])
        if isinstance(self._array, np.ndarray | LazyArray):
            return np.asarray(self._array[wanted])
        rising, positions = np.unique(wanted, return_inverse=True)  # HDF5 takes no other order.
        return np.asarray(self._array[rising])[positions]


class Windows(LazyArray):
    """Boxes of one size, cut from images of any size. What lies outside an image is zero.

    Cropping, padding, tiling and scanning differ only in where they put the corners.
    """

    def __init__(
        self,
        images: Any,
        sources: np.ndarray,
        corners: np.ndarray,
        size: Sequence[int],
        channels: Sequence[int],
    ) -> None:
        """
        Args:
            images: Has a `dtype`, and gives (M, p_1, ..., p_D) for an integer.
            sources: (N,) the image of each window.
            corners: (N, D) the first pixel of each window, which may be negative.
            size: (D,) the size of every window.
            channels: The modalities to take, in order.
        """
        self._images, self._sources, self._corners = images, sources, corners
        self._channels = list(channels)
        self._latest: tuple[int, Any] = (-1, None)  # Neighbouring windows share their image.
        self.shape = (len(sources), len(channels), *map(int, size))
        self.dtype = np.dtype(images.dtype)

    def _take(self, indices: np.ndarray) -> np.ndarray:
        windows = np.zeros((len(indices), *self.shape[1:]), self.dtype)
        sources, (current, image) = self._sources[indices].tolist(), self._latest
        for position in np.argsort(sources, kind="stable"):  # So each image is read once.
            if sources[position] != current:
                current = sources[position]
                image = self._images[current]
            inside, outside = [], []
            corner = self._corners[indices[position]].tolist()
            for start, side, length in zip(corner, self.shape[2:], image.shape[1:], strict=True):
                low, high = max(start, 0), min(start + side, length)
                inside.append(slice(low, high))
                outside.append(slice(low - start, high - start))
            windows[position, :, *outside] = image[self._channels, *inside]
        self._latest = current, image
        return windows


class ImageFiles(Windows):
    """Image files of one size as an array (N, M, p_1, ..., p_D). All are checked at once.

    Attributes:
        modalities: The channels' names, or None. Named channels are matched by name.
        observed: (N, M), false where a modality has no file; None if none is missing.
    """

    def __init__(
        self, paths: Sequence[SubjectFiles], *, axes: str | None = None, variable: str | None = None
    ) -> None:
        """
        Args:
            paths: A file for each subject, or a list of one file a modality with None for missing.
            axes: As for `read_image`.
            variable: As for `read_image`.
        """
        subjects = StudyFiles(paths, axes=axes, variable=variable, keep_colour=True, align=False)
        for doubt in subjects.doubts():
            _log.warning("%s", doubt)
        size = common_size(subjects.names, subjects.shapes)
        count, modalities = subjects.present.shape
        corners = np.zeros_like(subjects.shapes)
        super().__init__(subjects, np.arange(count), corners, size, range(modalities))
        self.modalities = subjects.modalities
        self.observed = None if subjects.present.all() else subjects.present

    def _take(self, indices: np.ndarray) -> np.ndarray:
        """Masks missing modalities, so that they stay missing when scikit-learn cuts a fold."""
        images = super()._take(indices)
        if self.observed is None:
            return images
        missing = np.zeros(images.shape, bool)
        missing[~self.observed[indices]] = True
        return np.ma.array(images, mask=missing)


def common_size(names: Sequence[str], shapes: np.ndarray) -> tuple[int, ...]:
    """The size that all of `shapes` (N, D) share, or an error that names the odd ones."""
    sizes = list(map(tuple, shapes.tolist()))
    usual, count = collections.Counter(sizes).most_common(1)[0]
    if count == len(sizes):
        return usual
    odd = [f"{n} is {describe_shape(s)}" for n, s in zip(names, sizes, strict=True) if s != usual]
    more = f", and {len(odd) - _NAMES_SHOWN} more differ" if len(odd) > _NAMES_SHOWN else ""
    raise ValueError(
        f"the images differ in size: {count} of {len(sizes)}, such as "
        f"{names[sizes.index(usual)]}, are {describe_shape(usual)}, but "
        f"{', '.join(odd[:_NAMES_SHOWN])}{more}; crop them with "
        f"--size {describe_shape(shapes.min(0).tolist())} or pad them with "
        f"--size {describe_shape(shapes.max(0).tolist())}"
    )
