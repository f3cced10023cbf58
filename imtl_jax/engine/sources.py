"""Whatever a caller gives as `X`, as subjects on their own grids."""

import dataclasses
import os
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from imtl_jax.core import checks
from imtl_jax.data.studies.copies import CopiesWarning, find_copies
from imtl_jax.data.studies.listed import lists_files, read_listed
from imtl_jax.data.studies.own_grids import OwnGrids
from imtl_jax.engine.inputs import Images

_FEWEST_VALUES = 64  # Smaller images can be equal by chance.
_MOST_JOINED = 0.5  # The share of the subjects in one group beyond which folds are of no use.


def open_subjects(
    X: Any,
    observed: Any = None,
    spacing: Any = None,
    modalities: Sequence[str] | None = None,
    count: int | None = None,
    **reading: Any,
) -> OwnGrids:
    """Checks shapes and files, and reads no array's pixels.

    Args:
        X: An array `(N, M, p_1, ..., p_D)` of any kind, or a list of arrays or of files.
        observed: `(N, M)`, or a mask for each subject in its own shape; false where data lack.
        spacing: In mm: one number, `(N,)` or `(N, D)`. It overrides what files state.
        modalities: Names by which named channels are put in order.
        count: How many modalities a model expects.
        **reading: For files, as `read_listed` takes.
    """
    if isinstance(X, str | os.PathLike):
        raise ValueError(f"images must be an array or a list of files, not the one path {X}")
    if isinstance(X, OwnGrids):
        own = _masked(X, observed)
    elif lists_files(X):
        if count is None and len(getattr(observed, "shape", ())) > 1:
            count = observed.shape[1]  # It settles whether grey saved as RGB is one or three.
        own = _masked(read_listed(X, modalities, count, **reading), observed)
    elif _differ_in_shape(X):
        own = _masked(_from_list(X), observed)
    else:
        own = _from_array(X, observed)
    if spacing is not None:
        own = dataclasses.replace(own, spacings=_spacings(spacing, *own.shapes.shape))
    return _in_order(own, modalities)


def with_copies_joined(own: OwnGrids, labels: Any, groups: Any) -> Any:
    """`groups` `(N,)`, joined where they share a copy of an image, of which it warns."""
    if own.shapes.prod(axis=1).min() * own.present.shape[1] < _FEWEST_VALUES:
        return groups
    copies = find_copies(own.counted(n) for n in range(len(own)))
    if not (text := copies.warning(own.names, labels, groups)):
        return groups
    joined = copies.merge(groups)
    largest = [int(np.unique(each, return_counts=True)[1].max()) for each in (groups, joined)]
    if largest[1] > max(largest[0], _MOST_JOINED * len(own)):
        joined = groups
        text = (
            "copies of images link too many subjects to keep them on one side of each split, so "
            f"tuning's own scores may flatter: {text.partition(': ')[2]}"
        )
    warnings.warn(text, CopiesWarning, stacklevel=5)
    return joined


@dataclasses.dataclass(frozen=True)
class ArraySubjects:
    """One array as the `images` of `OwnGrids`, or with `part` 1 as its `masks`."""

    images: Images
    part: int = 0

    def __getitem__(self, n: int) -> np.ndarray:
        return self.images.read(n, n + 1, 1, check=False)[self.part][0]  # type: ignore[index]

    def whole(self, rows: np.ndarray) -> Images:
        return self.images.take(rows)


@dataclasses.dataclass(frozen=True)
class _Channels:
    each: Any
    order: list[int]

    def __getitem__(self, n: int) -> np.ndarray:
        values = np.asarray(self.each[n])
        return values if len(values) == 1 else values[self.order]


def _from_array(X: Any, observed: Any) -> OwnGrids:
    images = Images(X, observed)
    count, _, *shape = images.shape
    stated = getattr(X, "spacings", None)
    return OwnGrids(
        np.arange(count),
        np.tile(shape, (count, 1)),
        np.full((count, len(shape)), np.nan) if stated is None else np.asarray(stated, float),
        images.present(),
        _numbered(count),
        ArraySubjects(images),
        ArraySubjects(images, 1) if len(images.mask_shape or ()) > 1 else None,
        images.modalities,
        files=False,
    )


def _differ_in_shape(X: Any) -> bool:
    if isinstance(X, list | tuple):
        return len({np.shape(each) for each in X}) > 1
    objects = getattr(X, "dtype", None) == np.dtype(object) and len(X.shape) == 1
    return objects and np.ndim(next(iter(X), 0)) > 0  # As a column of a table holds them.


def _from_list(X: Any) -> OwnGrids:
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
    shapes = np.array([each.shape[1:] for each in arrays])
    masked = any(map(np.ma.is_masked, arrays))
    return OwnGrids(
        np.arange(len(arrays)),
        shapes,
        np.full(shapes.shape, np.nan),
        np.ones((len(arrays), first[0]), bool),
        _numbered(len(arrays)),
        arrays,
        [~np.ma.getmaskarray(each) for each in arrays] if masked else None,
        files=False,
    )


def _numbered(count: int) -> np.ndarray:
    return np.array([f"subject {n}" for n in range(count)])


def _masked(own: OwnGrids, observed: Any) -> OwnGrids:
    if observed is None:
        return own
    if len(observed) != len(own):
        raise ValueError(f"observed must have a row for each of {len(own)} subjects")
    count = own.present.shape[1]
    if all(np.shape(each) == (count,) for each in observed):
        return dataclasses.replace(own, present=own.present & checks.as_mask(np.asarray(observed)))
    masks = []
    for n, shape in enumerate(map(tuple, own.shapes.tolist())):
        mask = np.asarray(checks.as_mask(np.asarray(observed[n])))
        if mask.shape not in (shape, (1, *shape), (count, *shape)):
            raise ValueError(
                f"observed has shape {mask.shape} for {own.names[n]}, which is {(count, *shape)}"
            )
        mask, earlier = mask.reshape(-1, *shape), own.mask(n)
        masks.append(mask if earlier is None else mask & earlier)
    return dataclasses.replace(own, rows=np.arange(len(own)), images=_Each(own), masks=masks)


@dataclasses.dataclass(frozen=True)
class _Each:
    own: OwnGrids

    def __getitem__(self, n: int) -> np.ndarray:
        return self.own.pixels(n)


def _spacings(spacing: Any, count: int, modes: int) -> np.ndarray:  # (N, D)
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
    return values


def _in_order(own: OwnGrids, wanted: Sequence[str] | None) -> OwnGrids:
    if wanted is None or own.modalities is None or list(wanted) == list(own.modalities):
        return own
    from imtl_jax.data.studies.files import match_modalities

    order = match_modalities("X", list(own.modalities), own.present.shape[1], wanted, rename=False)
    return dataclasses.replace(
        own,
        present=own.present[:, order],
        images=_Channels(own.images, order),
        masks=None if own.masks is None else _Channels(own.masks, order),
        modalities=tuple(wanted),
    )
