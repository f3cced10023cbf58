"""One subject's image, from one file or from one file a modality."""

import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from imtl_jax.data.formats.images import File, Image
from imtl_jax.data.formats.regions import Regions
from imtl_jax.data.studies.aligning import Mapping, map_grids
from imtl_jax.data.studies.channels import is_grey

SubjectFiles = File | Sequence[File | None]  # One file, or one a modality with None for missing.

_GLANCE = 128  # pixels


class Subject(NamedTuple):
    """What is known of a subject's image, without its pixels."""

    shape: tuple[int, ...]  # (channels, p_1, ..., p_D)
    dtype: np.dtype
    names: tuple[str, ...] | None  # Of the channels.
    grey: bool
    types: tuple[np.dtype | None, ...]  # Of each file as it is stored; None where it is missing.
    peaks: tuple[float, ...]  # Each file's largest value.
    spacing: tuple[float, ...] | None
    nominal: tuple[float, ...] | None
    affine: np.ndarray | None
    mappings: dict[int, Mapping]  # For the modalities that were resampled.
    doubt: str | None
    lazy: bool = False  # Whether its pixels stay on disk, as `Regions`.


def files_of(entry: SubjectFiles) -> list[File | None]:
    return [entry] if isinstance(entry, str | os.PathLike) else list(entry)


def read_subject_files(
    entry: SubjectFiles, read: Callable[[File], Image], align: bool
) -> tuple[Subject, np.ndarray]:
    """With its pixels (channels, p_1, ..., p_D), on the grid of its first file.

    Without `align`, files of one size are stacked as they are, whatever their affines.
    """
    files = files_of(entry)
    images = [None if file is None else read(file) for file in files]
    given = {m: (f, i) for m, (f, i) in enumerate(zip(files, images, strict=True)) if f and i}
    first, like = next(iter(given.values()))
    pixels, names, grey = like.pixels, like.modalities, False
    mappings, doubts = {}, []
    if isinstance(entry, str | os.PathLike):
        grey = is_grey(like)
    else:
        size = pixels.shape[1:]
        planes = [np.zeros(size, pixels.dtype)] * len(files)
        for m, (file, image) in given.items():
            planes[m] = _only_channel(file, image.pixels)
            if image is not like and (align or planes[m].shape != size):
                mapping, doubt = map_grids(file, image, first, size, like.affine)
                doubts.append(doubt)
                if mapping is not None:
                    mappings[m], planes[m] = mapping, mapping.resample(planes[m])
        pixels, names = np.stack(planes), None
    subject = Subject(
        pixels.shape,
        pixels.dtype,
        names,
        grey,
        tuple(image and image.pixels.dtype for image in images),
        tuple(float(np.fmax.reduce(i.pixels, axis=None)) if i else np.nan for i in images),
        like.spacing,
        like.nominal,
        like.affine,
        mappings,
        next(filter(None, doubts), None),
    )
    return subject, pixels


def open_subject(regions: Regions) -> tuple[Subject, Any]:
    """As `read_subject_files`, for one file whose pixels may stay on disk."""
    facts = regions.modalities, regions.spacing, regions.affine, regions.nominal
    if not regions.lazy:
        return read_subject_files(regions.name, lambda _: Image(regions[:], *facts), False)
    grey = len(regions) == 1
    if len(regions) == 3:  # A glance at the centre settles most, but it may be blank.
        centre = regions[:, *(slice(n // 2, n // 2 + _GLANCE) for n in regions.size)]
        grey = is_grey(Image(centre, *facts)) and is_grey(Image(regions.overview(_GLANCE), *facts))
    subject = Subject(
        regions.shape,
        regions.dtype,
        regions.modalities,
        grey,
        (regions.dtype,),
        (np.nan,),
        regions.spacing,
        regions.nominal,
        regions.affine,
        mappings={},
        doubt=None,
        lazy=True,
    )
    return subject, regions


def _only_channel(file: File, pixels: np.ndarray) -> np.ndarray:  # (p_1, ..., p_D)
    if len(pixels) > 1 and (pixels != pixels[0]).any():  # Grey is often saved as colour.
        raise ValueError(
            f"{file} has {len(pixels)} channels, but a modality's own file must have one "
            "(for the slices of a volume, give --axes ZYX)"
        )
    return pixels[0]
