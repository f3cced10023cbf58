"""Arrays as `Images`, and the masks and spacings that a caller gives beside any images."""

import dataclasses
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from imtl_jax import shapes as checks
from imtl_jax.images.images import Images, Mask, Pixels
from imtl_jax.notes import warn


def from_arrays(X: Any, observed: Any = None) -> Images:
    """Checks shapes, and reads no pixels.

    Args:
        X: `(N, M, p_1, ..., p_D)` as an array, a masked array, or anything that can be sliced by
            subject, such as a memory map or an HDF5 or Zarr array; or a list of any sizes.
        observed: As for `with_observed`.
    """
    if _differ_in_shape(X):
        return with_observed(_from_list(X), observed)
    if "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(X):
        raise ValueError("images must be dense: sparse input is not supported")
    if not hasattr(X, "shape") or not hasattr(X, "dtype") or _must_be_fetched(X):
        masked = isinstance(X, list | tuple) and any(map(np.ma.is_masked, X))
        X = np.ma.stack(X) if masked else np.asarray(X)
    checks.check_shape(shape := tuple(map(int, X.shape)))
    checks.check_real(np.dtype(X.dtype))
    if len(shape) == 4 and shape[-1] <= 4 and shape[1] > 16:
        warn(
            f"images of shape {shape} are read as {shape[1]} modalities; if the channels come "
            "last, pass np.moveaxis(images, -1, 1)"
        )
    array = np.ma.getdata(X) if np.ma.isMaskedArray(X) else X
    images = _numbered(
        np.tile(shape[2:], (shape[0], 1)),
        shape[1],
        source=lambda n: (np.asarray(array[n : n + 1])[0], None),
        modalities=getattr(X, "modalities", None),
        array=array,
    )
    if np.ma.is_masked(X):
        images = images.masked(lambda n: ~X.mask[n])
    return with_observed(with_observed(images, getattr(X, "observed", None)), observed)


def with_observed(images: Images, observed: Any) -> Images:
    """`observed` is `(N, M)`, or a mask for each subject in its shape; false where data lack."""
    if observed is None:
        return images
    if _must_be_fetched(observed) or not (hasattr(observed, "shape") or _differ_in_shape(observed)):
        observed = np.asarray(observed)
    if tuple(getattr(observed, "shape", ())) == images.present.shape:
        present = images.present & checks.as_mask(np.asarray(observed[:]))
        return dataclasses.replace(images, present=present, surveyed={})
    count, whole = images.present.shape[1], len(getattr(observed, "shape", ())) > 1
    if whole and not images.from_files and not images.differ_in_size:
        checks.check_mask_shape(observed.shape, images.shape)
    if getattr(observed, "ndim", 1) == 0 or len(observed) != len(images):
        raise ValueError(f"observed must have a row for each of {len(images)} subjects")
    for n, shape in enumerate(map(tuple, images.shapes.tolist())):
        given = tuple(observed.shape[1:]) if whole else np.shape(observed[n])
        if given not in (shape, (1, *shape), (count, *shape)):
            raise ValueError(
                f"observed has shape {given} for {images.names[n]}, which is {(count, *shape)}"
            )

    def mask_of(n: int) -> Mask:
        return checks.as_mask(np.asarray(observed[n : n + 1][0])).reshape(-1, *images.shapes[n])

    return images.masked(mask_of)


def with_spacing(images: Images, spacing: Any) -> Images:
    """`spacing` is in mm: one number, `(N,)` or `(N, D)`. It overrides what files state."""
    if spacing is None:
        return images
    count, modes = images.shapes.shape
    try:
        values = np.array(spacing, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"spacing must hold numbers, in mm: {error}") from None
    if values.shape == (count,):
        values = values[:, None]
    if values.shape not in ((), (count, 1), (count, modes), (1, modes)):
        raise ValueError(
            f"spacing must be one number, or have shape ({count},) or ({count}, {modes}), not "
            f"{values.shape}"
        )
    values = np.broadcast_to(values, (count, modes))
    for n, _ in np.argwhere((values <= 0) | np.isinf(values))[:1]:
        raise ValueError(f"spacing must be positive, but is {values[n].tolist()} for subject {n}")
    return dataclasses.replace(images, spacings=values)


def _must_be_fetched(X: Any) -> bool:
    """Neither a JAX array nor a pandas table can be sliced by subject cheaply as it is."""
    return hasattr(X, "sharding") or hasattr(X, "iloc")


def _differ_in_shape(X: Any) -> bool:
    if isinstance(X, list | tuple):
        return len({np.shape(each) for each in X}) > 1
    objects = getattr(X, "dtype", None) == np.dtype(object) and len(X.shape) == 1
    return objects and np.ndim(next(iter(X), 0)) > 0  # As a column of a table holds them.


def _from_list(X: Sequence[Any]) -> Images:
    arrays = [each if hasattr(each, "dtype") else np.asarray(each) for each in X]
    first = arrays[0].shape
    for n, each in enumerate(arrays):
        if len(each.shape) < 3 or 0 in each.shape:
            raise ValueError(
                f"subject {n} has shape {each.shape}, but each must be (modalities, p_1, ..., p_D);"
                " for one modality, pass image[None]"
            )
        if (len(each.shape), each.shape[0]) != (len(first), first[0]):
            raise ValueError(
                f"subject {n} has shape {each.shape}, but subject 0 has {first}: sizes may differ, "
                "but not the modalities, which come first, or the number of axes"
            )
        checks.check_real(np.dtype(each.dtype))
    masked = any(map(np.ma.is_masked, arrays))

    def source(n: int) -> tuple[Pixels, Mask]:
        return np.asarray(arrays[n]), ~np.ma.getmaskarray(arrays[n]) if masked else None

    shapes = np.array([each.shape[1:] for each in arrays])
    return _numbered(shapes, first[0], source=source, has_masks=masked)


def _numbered(shapes: np.ndarray, count: int, **fields: Any) -> Images:
    rows = np.arange(len(shapes))
    names = np.array([f"subject {n}" for n in rows])
    unknown, present = np.full(shapes.shape, np.nan), np.ones((len(rows), count), bool)
    return Images(names, shapes, unknown, present, rows, None, from_files=False, **fields)
