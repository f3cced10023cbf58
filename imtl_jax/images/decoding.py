"""One subject's image, from one file or from one file a modality."""

import os
from typing import NamedTuple

import numpy as np

from imtl_jax.formats.image import File, Image, read_named_image
from imtl_jax.formats.stored import COLOURS
from imtl_jax.images.aligning import AffineMap, map_grids
from imtl_jax.images.cache import Cache
from imtl_jax.images.images import Pixels
from imtl_jax.images.regions import Regions, open_regions
from imtl_jax.notes import option
from imtl_jax.tables.reading import Reading
from imtl_jax.tables.table import SubjectFiles, files_of

_GLANCE = 128  # pixels
_TINT = 2  # Of 255. Converting or compressing grey can leave this much colour.
_MOST_OPEN = 32  # Slides, each of which may hold a file open.


class Header(NamedTuple):
    """What is known of a subject's image, without its pixels."""

    files: tuple[File | None, ...]
    shape: tuple[int, ...]  # (channels, p_1, ..., p_D)
    dtype: np.dtype
    names: tuple[str, ...] | None  # Of the channels.
    grey: bool
    types: tuple[np.dtype | None, ...]  # Of each file as it is stored; None where it is missing.
    peaks: tuple[float, ...]  # Each file's largest value.
    spacing: tuple[float, ...] | None
    nominal: tuple[float, ...] | None  # As in `Image`.
    affine: np.ndarray | None
    mappings: dict[int, AffineMap]  # For the modalities that were resampled.
    doubt: str | None
    lazy: bool  # Whether its pixels stay on disk, as `Regions`.


def decode(entry: SubjectFiles, reading: Reading, cache: Cache) -> tuple[Header, Pixels]:
    """The pixels `(channels, p_1, ..., p_D)` lie on the grid of the subject's first file."""
    files, alone = tuple(files_of(entry)), isinstance(entry, str | os.PathLike)
    key = files, reading.axes, reading.variable, alone, alone or reading.align
    if reading.lazy and isinstance(entry, str | os.PathLike):
        slide = cache.part(
            key, lambda: _open_slide(entry, reading, cache), cache.budget / _MOST_OPEN
        )
        if slide is not None:
            return slide
    return cache.file(key, lambda: _read_whole(files, alone, reading))


def _read_whole(
    files: tuple[File | None, ...], alone: bool, reading: Reading
) -> tuple[Header, np.ndarray]:
    """Without `reading.align`, files of one size are stacked whatever their affines."""
    images = [
        read_named_image(f, axes=reading.axes, variable=reading.variable) if f else None
        for f in files
    ]
    given = {m: (f, i) for m, (f, i) in enumerate(zip(files, images, strict=True)) if f and i}
    first, like = next(iter(given.values()))
    pixels, mappings, doubts = like.pixels, {}, []
    if not alone:
        size = pixels.shape[1:]
        planes = [np.zeros(size, pixels.dtype)] * len(files)
        for m, (file, image) in given.items():
            planes[m] = _only_channel(file, image.pixels)
            if image is not like and (reading.align or planes[m].shape != size):
                mapping, doubt = map_grids(file, image, first, size, like.affine)
                doubts.append(doubt)
                if mapping is not None:
                    mappings[m], planes[m] = mapping, mapping.resample(planes[m])
        pixels = np.stack(planes)
    header = Header(
        files,
        pixels.shape,
        pixels.dtype,
        names=like.modalities if alone else None,
        grey=alone and _is_grey(like),
        types=tuple(image and image.pixels.dtype for image in images),
        peaks=tuple(float(np.fmax.reduce(i.pixels, axis=None)) if i else np.nan for i in images),
        spacing=like.spacing,
        nominal=like.nominal,
        affine=like.affine,
        mappings=mappings,
        doubt=next(filter(None, doubts), None),
        lazy=False,
    )
    return header, pixels


def _open_slide(file: File, reading: Reading, cache: Cache) -> tuple[Header, Regions] | None:
    """None for a file that can only be read whole."""
    if (slide := open_regions(file, reading.axes, cache)) is None:
        return None
    facts, grey = slide.levels.facts, len(slide) == 1
    if len(slide) == 3:  # A glance at the centre settles most, but it may be blank.
        centre = slide[:, *(slice(n // 2, n // 2 + _GLANCE) for n in slide.size)]
        grey = _is_grey(facts._replace(pixels=centre))
        grey = grey and _is_grey(facts._replace(pixels=slide.overview(_GLANCE)))
    stated = facts.spacing, facts.nominal, facts.affine
    kind = slide.shape, slide.dtype, facts.modalities, grey, (slide.dtype,), (np.nan,)
    return Header((file,), *kind, *stated, mappings={}, doubt=None, lazy=True), slide


def _is_grey(image: Image) -> bool:
    """Whether it has one channel, or three equal ones, as grey has when it is saved as colour."""
    pixels = image.pixels
    if len(pixels) != 3 or image.modalities not in (None, COLOURS):
        return len(pixels) == 1
    middle = pixels[:, pixels.shape[1] // 2]  # It settles most colour pictures at once.
    if image.modalities == COLOURS and pixels.dtype == np.uint8:
        return all(np.ptp(each, axis=0).max() <= _TINT for each in (middle, pixels))
    return all(a[0].tobytes() == a[1].tobytes() == a[2].tobytes() for a in (middle, pixels))


def _only_channel(file: File, pixels: np.ndarray) -> np.ndarray:  # (p_1, ..., p_D)
    if len(pixels) > 1 and (pixels != pixels[0]).any():  # Grey is often saved as colour.
        raise ValueError(
            f"{file} has {len(pixels)} channels, but a modality's own file must have one "
            f"(for the slices of a volume, give {option('axes', 'ZYX')})"
        )
    return pixels[0]
