"""From a study to what an estimator takes: its images, and which pixels count."""

import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from imtl_jax.data.formats.stored import describe_shape
from imtl_jax.data.studies.channels import take_channels
from imtl_jax.data.studies.own_grids import OwnGrids
from imtl_jax.data.studies.stack import Subset, Windows, common_size
from imtl_jax.data.studies.study import Study
from imtl_jax.data.studies.tiles import along_each_axis, tile_corners

_BATCH_VALUES = 2**23
_log = logging.getLogger(__name__)


class Dataset(NamedTuple):
    """Subjects as an estimator takes them. With tiling, a subject is a tile.

    `OwnGrids` carry their own masks and spacings, so with them `observed` and `spacing` are None.
    """

    images: Any  # `OwnGrids`, or (N, M, p_1, ..., p_D) read when indexed
    observed: Any  # (N, M), a lazy array of the images' shape, or None for all
    labels: np.ndarray | None  # (N,)
    groups: np.ndarray | None  # (N,)
    paths: np.ndarray  # (N,)
    sources: np.ndarray  # (N,) each subject's index in the study
    modalities: tuple[str, ...] | None
    spacing: np.ndarray | None = None  # (N, D) in mm
    bags: np.ndarray | None = None  # (N,) the subjects of one bag get one answer
    covariates: dict[str, np.ndarray] | None = None  # (N,) each: floats with NaN, or text with None
    batch: np.ndarray | None = None  # (N,)
    notes: tuple[str, ...] = ()  # The warnings that reading it gave.

    def subset(self, indices: np.ndarray) -> "Dataset":
        def take(field: Any) -> Any:
            if field is None or isinstance(field, tuple):
                return field
            if isinstance(field, dict):
                return {name: column[indices] for name, column in field.items()}
            if isinstance(field, OwnGrids):
                return field.take(indices)
            return Subset(field, indices) if len(field.shape) > 2 else field[indices]

        return Dataset._make(map(take, self))

    def own_grids(self) -> OwnGrids:
        """The images with their names, masks and spacings, whichever form they have."""
        if isinstance(self.images, OwnGrids):
            return self.images
        count, modalities, *size = self.images.shape
        masked = self.observed is not None and len(self.observed.shape) > 2
        return OwnGrids(
            np.arange(count),
            np.tile(size, (count, 1)),
            np.full((count, len(size)), np.nan) if self.spacing is None else self.spacing,
            np.ones((count, modalities), bool)
            if masked or self.observed is None
            else self.observed,
            self.paths,
            self.images,
            self.observed if masked else None,
            self.modalities,
        )


def own_grids(study: Study, mask: np.ndarray | None = None) -> OwnGrids:
    """The study's images as they are. `mask` is as for `make_dataset`."""
    return OwnGrids(
        np.arange(len(study.paths)),
        study.shapes,
        study.spacings,
        study.present(),
        np.array(study.paths),
        _Channels(study.images, study.channels),
        None if len(study.observed.shape) == 2 and mask is None else _Masks(study, mask),
        study.modalities,
    )


def whole_dataset(study: Study, mask: np.ndarray | None = None) -> Dataset:
    """Leaves it to the estimator to bring the images to one grid."""
    images = own_grids(study, mask)
    for n in range(len(images)):
        check_pixels(images, n)
    return _dataset(study, images, None, images.rows)._replace(spacing=None)


def check_pixels(images: OwnGrids, n: int) -> None:
    """Requires that some of a subject's pixels count, and that those are finite."""
    mask, present = images.mask(n), images.present[n]
    if not (present.any() if mask is None else mask.any()):
        raise ValueError(f"{images.names[n]} has no observed pixel")
    if images.images.dtype.kind == "f":
        bad = ~np.isfinite(images.pixels(n)) & (True if mask is None else mask)
        for m in np.flatnonzero(bad.reshape(len(bad), -1).any(axis=1) & present):
            raise _not_finite(images.names[n], images.modalities, int(m))


def make_dataset(
    study: Study,
    *,
    size: Sequence[int] | None = None,
    tile: Sequence[int] | None = None,
    mask: np.ndarray | None = None,
) -> Dataset:
    """Crops, pads or tiles a study's images, and checks that every pixel that counts is finite.

    Args:
        study: The images as read.
        size: Crops and pads with zeros, about the centre, to this size.
        tile: Cuts tiles of this size. Without groups, the source image is the group.
        mask: (1 or M, p_1, ..., p_D), true where pixels count, on the grid of the files.
    """
    modes = study.shapes.shape[1]
    if tile is not None:
        size = along_each_axis(tile, modes, "the tile")
        each = [tile_corners(n, s, size) for n, s in zip(study.paths, study.shapes, strict=True)]
        each = _without_glass(study, each, size)
        sources = np.repeat(np.arange(len(each)), list(map(len, each)))
        dataset = cut_windows(study, sources, np.concatenate(each), size, mask)
        if study.groups is None:
            dataset = dataset._replace(groups=dataset.paths)
    else:
        if size is not None:
            size = along_each_axis(size, modes, "the size")
        size = size or common_size(study.paths, study.shapes)
        corners = (study.shapes - size) // 2
        dataset = cut_windows(study, np.arange(len(corners)), corners, size, mask)
    seen = seen_subjects(dataset)
    for source in np.setdiff1d(dataset.sources, dataset.sources[seen]):
        raise ValueError(f"{study.paths[source]} has no observed pixel")
    return dataset if seen.all() else dataset.subset(np.flatnonzero(seen))


def _without_glass(
    study: Study, corners: list[np.ndarray], size: Sequence[int]
) -> list[np.ndarray]:
    """Of each image's tiles' `corners` (n, D), those that are not blank parts of a slide."""
    kept = list(corners)
    for n, subject in enumerate(study.files.subjects if study.files else ()):
        if subject.lazy:
            kept[n] = corners[n][~study.images[n].is_glass(corners[n], size)]
    total, left = (sum(map(len, each)) for each in (corners, kept))
    if left < total:
        _log.info("skipped %s of %s tiles as blank glass", f"{total - left:,}", f"{total:,}")
    return kept


def cut_windows(
    study: Study,
    sources: np.ndarray,  # (N,)
    corners: np.ndarray,  # (N, D)
    size: Sequence[int],
    mask: np.ndarray | None,
) -> Dataset:
    """The study's windows of one size at the given corners."""
    images: Any = Windows(study.images, sources, corners, size, study.channels)
    whole_set = images.shape == getattr(study.images, "shape", None)
    if whole_set and study.channels == sorted(study.channels):
        images = Subset(study.images, slice(None))  # It is faster read in runs of subjects.
    observed: Any
    if mask is None and len(study.observed.shape) == 2:
        observed = np.asarray(study.observed[...], bool)[sources][:, study.channels]
        observed = None if observed.all() else observed
    else:
        observed = Windows(_Masks(study, mask), sources, corners, size, range(len(study.channels)))
    return _dataset(study, images, observed, sources)


def _dataset(study: Study, images: Any, observed: Any, sources: np.ndarray) -> Dataset:
    each = Dataset(
        None,
        None,
        study.labels,
        study.groups,
        np.array(study.paths),
        np.arange(len(study.paths)),
        study.modalities,
        None if np.isnan(study.spacings).all() else study.spacings,
        covariates=study.covariates,
        batch=study.batch,
    )
    return each.subset(sources)._replace(images=images, observed=observed)


def seen_subjects(dataset: Dataset) -> np.ndarray:
    """(N,), true where some pixel is observed. Names a file with a NaN or infinity among those."""
    images, observed = dataset.images, dataset.observed
    count, floats = images.shape[0], images.dtype.kind == "f"
    seen = np.ones(count, bool)
    step = max(1, _BATCH_VALUES // int(np.prod(images.shape[1:])))
    for start in range(0, count, step):
        batch = slice(start, start + step)
        bad = ~np.isfinite(images[batch]) if floats else None
        if observed is not None:
            counted = observed[batch]
            seen[batch] = counted.reshape(len(counted), -1).any(axis=1)
            if bad is not None:
                bad &= counted.reshape(counted.shape + (1,) * (bad.ndim - counted.ndim))
        if bad is not None and bad.any():
            n, m = np.unravel_index(bad.argmax(), bad.shape)[:2]
            raise _not_finite(dataset.paths[start + n], dataset.modalities, int(m))
    return seen


def _not_finite(name: str, modalities: Sequence[str] | None, m: int) -> ValueError:
    modality = modalities[m] if modalities else f"modality {m + 1}"
    return ValueError(
        f"{name} has NaN or infinite pixels in {modality}; "
        "replace them, or leave them out with --mask"
    )


class _Channels:
    """For each image of a study, its modalities: (M, p_1, ..., p_D)."""

    def __init__(self, images: Any, channels: list[int]) -> None:
        self._images, self._channels, self.dtype = images, channels, np.dtype(images.dtype)

    def __getitem__(self, n: int) -> np.ndarray:
        return take_channels(self._images[n], self._channels)[:]


class _Masks:
    """For each image of a study, which pixels count: (M, p_1, ..., p_D)."""

    dtype = np.dtype(bool)

    def __init__(self, study: Study, mask: np.ndarray | None) -> None:
        self._study, self._mask = study, mask
        if mask is None:
            return
        for path, shape in zip(study.paths, study.shapes.tolist(), strict=True):
            if list(mask.shape[1:]) != shape or len(mask) not in (1, len(study.channels)):
                raise ValueError(
                    f"the mask has {len(mask)} channel(s) of {describe_shape(mask.shape[1:])}, "
                    f"but {path} has {len(study.channels)} of {describe_shape(shape)}"
                )

    def __getitem__(self, n: int) -> np.ndarray:
        study = self._study
        own = np.asarray(study.observed[n], bool)[study.channels]
        shape = (len(own), *study.shapes[n])
        own = own.reshape(own.shape + (1,) * (len(shape) - own.ndim))
        if self._mask is None:
            return np.broadcast_to(own, shape)
        return np.broadcast_to(self._mask if own.all() else own & self._mask, shape)
