"""From an image file of any supported format to an array (M, p_1, ..., p_D)."""

import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from imtl_jax.formats import readers
from imtl_jax.formats.axes import AxisOrder, layout_of
from imtl_jax.formats.geometry import is_placeholder
from imtl_jax.formats.readers import SUFFIXES as SUFFIXES
from imtl_jax.formats.stored import Refusal, Stored, choose_series, naming
from imtl_jax.notes import warn

File = str | os.PathLike[str]


class Image(NamedTuple):
    pixels: np.ndarray  # (M, p_1, ..., p_D)
    modalities: tuple[str, ...] | None  # None where the file does not name its channels
    spacing: tuple[float, ...] | None = None  # (D,) in mm; NaN for time, or where it is unknown
    affine: np.ndarray | None = None  # (4, 4) from (z, y, x) indices to RAS mm; a plane has z = 0
    nominal: tuple[float, ...] | None = None  # Instead of `spacing`, a 1 that may be a default


def read_image(
    path: File, *, axes: str | None = None, variable: str | None = None, series: int | None = None
) -> np.ndarray:
    """Reads an image of any format in docs/data.md, at its full bit depth.

    Args:
        path: The file, or the folder of a DICOM series or an OME-Zarr image. It may hold up to
            2 GiB of decoded pixels. An ending such as "#3" stands for `series=3`.
        axes: A letter for each stored axis, such as "ZCYX", in place of what the file says:
            C for the modalities, and T, Z, Y, X for the modes. Axes of length 1 need none.
        variable: Which array to take from a MATLAB or .npz file that holds several.
        series: Which scene, position or series to take from a file of several, counted from 0.

    Returns:
        (M, p_1, ..., p_D): the modalities, then whichever of T, Z, Y, X are longer than 1.

    Raises:
        ValueError: The file is damaged, too large or ambiguous, or the library for its format is
            not installed. The message names the file.
        OSError: The file cannot be opened.
    """
    return read_named_image(path, axes=axes, variable=variable, series=series).pixels


def read_named_image(
    path: File, *, axes: str | None = None, variable: str | None = None, series: int | None = None
) -> Image:
    """`read_image`, with what the file says of its channels, its spacing and its place."""
    file, series = split_series(path, series)
    with naming(path):
        adapter = readers.adapter_for(file)
        if hasattr(adapter, "count"):
            stored = adapter.read(file, series)
        else:
            choose_series(1, series)
            stored = adapter.read(file, variable)
        layout = layout_of(stored, axes)
        return labelled(layout.arrange(stored.pixels), stored, layout, path)


def labelled(pixels: np.ndarray, stored: Stored, layout: AxisOrder, path: File) -> Image:
    """`pixels` (M, p_1, ..., p_D), with what their file says of them."""
    names = stored.channels
    if names is None or len(names) != len(pixels) or not any(names):
        names = None
    elif not all(names) or len(set(names)) < len(names):
        warn(
            f"in {Path(path).absolute().parent}, the channel names {', '.join(map(repr, names))} "
            "do not tell the channels apart, so these go by position: check that every file has "
            "them in one order"
        )
        names = None
    spacing, affine = layout.spacing(stored), layout.affine(stored)
    if spacing is not None and is_placeholder(stored, spacing):
        return Image(pixels, names, None, affine, spacing)
    return Image(pixels, names, spacing, affine)


def split_series(path: File, series: int | None = None) -> tuple[Path, int | None]:
    """The file and the series that "plate.czi#3" names, unless a file has that very name."""
    name = os.fspath(path)
    match = re.fullmatch(r"(.+?) ?#(\d+)", name) if "#" in name else None
    if match is None or os.path.lexists(path):
        return path if isinstance(path, Path) else Path(path), series
    if series not in (None, int(match[2])):
        raise ValueError(f"{path} names one series, but series={series} names another")
    return Path(match[1]), int(match[2])


def is_image_name(name: str) -> bool:
    """By the suffix alone, before any "#3"."""
    return re.sub(r" ?#\d+$", "", name).lower().endswith(SUFFIXES)


def is_image(path: File) -> bool:
    """Whether a file or a folder is one image, or one file of several scenes.

    A folder of DICOM files is one if they stack into volumes. Unrelated ones, such as X-rays, are
    each an image of their own.
    """
    file, _ = split_series(path)
    if not file.is_dir():
        return file.is_file() and (is_image_name(file.name) or readers.is_dicom(file))
    if readers.is_ome_zarr(file):
        return True
    if not any(map(readers.is_dicom, readers.visible_files(file))):
        return False
    with naming(path):
        return readers.adapter("dicom").is_series(file)


def count_series(path: File) -> int:
    """How many images a file holds: "#0" and so on. Only its header is read."""
    file, series = split_series(path)
    if series is not None:
        return 1
    with naming(path):
        adapter = readers.adapter_for(file)
        count = adapter.count(file) if hasattr(adapter, "count") else 1
        if not count:
            raise Refusal("it holds no image")
        return count
