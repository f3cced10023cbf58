"""The images that an estimator is given, wherever they are stored."""

import os
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scipy.sparse import issparse

from imtl_jax.core import checks
from imtl_jax.core.subjects import spread


class Images:
    """Checked shapes now, and float32 pixels a few subjects at a time.

    Args:
        X: `(N, M, p_1, ..., p_D)`: an array, a masked array, anything that can be sliced by subject
            (a memory map, an HDF5 or Zarr array), or a list of image files.
        observed: `(N, M)` or the images' shape; false where data are missing.
    """

    def __init__(self, X: Any, observed: Any = None) -> None:
        if isinstance(X, str | os.PathLike):
            raise ValueError(f"images must be an array or a list of files, not the one path {X}")
        if issparse(X):
            raise ValueError("images must be dense: sparse input is not supported")
        X, observed = _on_the_host(X), _on_the_host(observed)
        if _lists_files(X):
            from imtl_jax.data.studies.stack import ImageFiles  # The readers are slow to import.

            X = ImageFiles(list(X))
        if not hasattr(X, "shape") or not hasattr(X, "dtype"):
            X = _stack(X)
        checks.check_shape(X.shape)
        checks.check_real(np.dtype(X.dtype))
        self.shape: tuple[int, ...] = tuple(map(int, X.shape))
        if self.shape[-1] <= 4 and self.shape[1] > 16 and len(self.shape) == 4:
            warnings.warn(
                f"images of shape {self.shape} are read as {self.shape[1]} modalities; if the "
                "channels come last, pass np.moveaxis(images, -1, 1)",
                stacklevel=3,
            )
        self.modalities: Sequence[str] | None = getattr(X, "modalities", None)
        own = ~np.ma.getmaskarray(X) if np.ma.is_masked(X) else getattr(X, "observed", None)
        self._array = np.ma.getdata(X) if np.ma.isMaskedArray(X) else X
        self._masks = [
            mask if hasattr(mask, "shape") else np.asarray(mask)
            for mask in (observed, own)
            if mask is not None
        ]
        for mask in self._masks:
            checks.check_mask_shape(mask.shape, self.shape)
        # Of one subject's mask; None for complete data.
        self.mask_shape = max((tuple(m.shape[1:]) for m in self._masks), key=len, default=None)
        self._order: list[int] | slice = slice(None)

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def subject_bytes(self) -> int:
        return 4 * int(np.prod(self.shape[1:]))

    def conform(self, shape: tuple[int, ...], modalities: Sequence[str] | None) -> "Images":
        """Requires a model's image shape, and puts named modalities in the model's order."""
        if self.shape[1:] != tuple(shape):
            raise ValueError(
                f"the model is for images of shape {tuple(shape)}, but these have shape "
                f"{self.shape[1:]}"
            )
        if modalities is not None and self.modalities is not None:
            from imtl_jax.data.studies.files import match_modalities

            if list(modalities) != list(self.modalities):
                self._order = match_modalities(
                    "X", list(self.modalities), self.shape[1], modalities, rename=False
                )
        return self

    def read(
        self, start: int, stop: int, size: int, check: bool = True
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Subjects `start` to `stop` and their mask, padded with blank subjects to `size`."""
        stop = max(start, min(stop, len(self)))
        images, mask = np.empty((0, *self.shape[1:]), np.float32), None
        if self.mask_shape is not None:
            mask = np.ones((stop - start, *self.mask_shape), bool)
        if stop > start:
            with np.errstate(over="ignore"):
                images = np.asarray(self._array[start:stop]).astype(np.float32, copy=False)
            images = images[:, self._order]
            if mask is not None:
                for each in self._masks:
                    rows = checks.as_mask(np.asarray(each[start:stop]))[:, self._order]
                    mask &= spread(rows, mask)
                if check:
                    checks.check_observed(mask, start)
            if check:
                checks.check_pixels(images, mask, start)
        return _pad(images, size), None if mask is None else _pad(mask, size)


def _pad(array: np.ndarray, size: int) -> np.ndarray:
    if len(array) == size:
        return array
    return np.concatenate([array, np.zeros((size - len(array), *array.shape[1:]), array.dtype)])


def _on_the_host(X: Any) -> Any:
    """Neither a sharded array nor a pandas table can be sliced by subject as it is."""
    sharded = isinstance(X, jax.Array) and bool(jax.typeof(X).sharding.mesh.explicit_axes)
    return np.asarray(X) if sharded or hasattr(X, "iloc") else X


def _lists_files(X: Any) -> bool:
    """Whether `X` holds a path a subject, or a row of paths, one a modality."""
    if isinstance(X, jax.Array) or getattr(X, "dtype", np.dtype(object)).kind not in "OU":
        return False
    first = next(iter(X), None) if np.iterable(X) else None
    row = first if isinstance(first, list | tuple | np.ndarray) else [first]
    return any(isinstance(entry, str | os.PathLike) for entry in row)


def _stack(X: Any) -> np.ndarray:
    if not isinstance(X, list | tuple):
        return np.asarray(X)
    for n, subject in enumerate(X):
        if np.shape(subject) != np.shape(X[0]):
            raise ValueError(
                f"subject {n} has shape {np.shape(subject)}, but subject 0 has {np.shape(X[0])}"
            )
    return np.ma.stack(X) if any(map(np.ma.is_masked, X)) else np.asarray(X)
