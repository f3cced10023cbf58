"""Subjects of one shape, read a few at a time from wherever they are stored."""

import copy
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scipy.sparse import issparse

from imtl_jax.core import checks
from imtl_jax.core.subjects import spread
from imtl_jax.data.studies.stack import Subset


class Images:
    """Checked shapes now, and float32 pixels a few subjects at a time.

    Args:
        X: `(N, M, p_1, ..., p_D)`: an array, a masked array, or anything that can be sliced by
            subject, such as a memory map or an HDF5 or Zarr array.
        observed: `(N, M)` or the images' shape; false where data are missing.
    """

    names: np.ndarray | None = None  # (N,) for messages, where subjects have more than a number

    def __init__(self, X: Any, observed: Any = None) -> None:
        if issparse(X):
            raise ValueError("images must be dense: sparse input is not supported")
        X, observed = _on_the_host(X), _on_the_host(observed)
        if not hasattr(X, "shape") or not hasattr(X, "dtype"):
            masked = isinstance(X, list | tuple) and any(map(np.ma.is_masked, X))
            X = np.ma.stack(X) if masked else np.asarray(X)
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
        self._masks: list[Any] = [
            mask if hasattr(mask, "shape") else np.asarray(mask)
            for mask in (observed, own)
            if mask is not None
        ]
        for mask in self._masks:
            checks.check_mask_shape(mask.shape, self.shape)
        # Of one subject's mask; None for complete data.
        self.mask_shape = max((tuple(m.shape[1:]) for m in self._masks), key=len, default=None)

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def subject_bytes(self) -> int:
        return 4 * int(np.prod(self.shape[1:]))

    def present(self) -> np.ndarray:  # (N, M)
        """False where a mask of whole modalities hides one."""
        rows = [checks.as_mask(np.asarray(m[:])) for m in self._masks if len(m.shape) == 2]
        return np.all([np.ones(self.shape[:2], bool), *rows], axis=0)

    def take(self, rows: np.ndarray) -> "Images":
        """Some of the subjects, still unread."""
        if np.array_equal(rows, np.arange(len(self))):
            return self
        some = copy.copy(self)
        some.shape = (len(rows), *self.shape[1:])
        some._array, *some._masks = (Subset(each, rows) for each in (self._array, *self._masks))
        return some

    def read(
        self, start: int, stop: int, size: int, check: bool = True
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Subjects `start` to `stop` and their mask, padded with blank subjects to `size`."""
        stop = max(start, min(stop, len(self)))
        images = np.empty((0, *self.shape[1:]), np.float32)
        mask = None if self.mask_shape is None else np.empty((0, *self.mask_shape), bool)
        if stop > start:
            images, mask = self._rows(start, stop)
            if check:
                self._check(images, mask, start)
        return _pad(images, size), None if mask is None else _pad(mask, size)

    def _rows(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray | None]:
        with np.errstate(over="ignore"):
            images = np.asarray(self._array[start:stop]).astype(np.float32, copy=False)
        if self.mask_shape is None:
            return images, None
        mask = np.ones((stop - start, *self.mask_shape), bool)
        for each in self._masks:
            mask &= spread(checks.as_mask(np.asarray(each[start:stop])), mask)
        return images, mask

    def _check(self, images: np.ndarray, mask: np.ndarray | None, start: int) -> None:
        try:
            if mask is not None:
                checks.check_observed(mask, start)
            checks.check_pixels(images, mask, start)
        except ValueError as error:
            text = str(error)
            for n, name in enumerate([] if self.names is None else self.names):
                text = text.replace(f"subject {n} ", f"{name} ")
            raise ValueError(text) from None


def _pad(array: np.ndarray, size: int) -> np.ndarray:
    if len(array) == size:
        return array
    return np.concatenate([array, np.zeros((size - len(array), *array.shape[1:]), array.dtype)])


def _on_the_host(X: Any) -> Any:
    """Neither a sharded array nor a pandas table can be sliced by subject as it is."""
    sharded = isinstance(X, jax.Array) and bool(jax.typeof(X).sharding.mesh.explicit_axes)
    return np.asarray(X) if sharded or hasattr(X, "iloc") else X
