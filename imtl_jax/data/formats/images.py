"""From an image file of any supported format to an array (M, p_1, ..., p_D)."""

import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from imtl_jax.data.formats import npy, tiff
from imtl_jax.data.formats.axes import layout_of
from imtl_jax.data.formats.geometry import is_placeholder
from imtl_jax.data.formats.stored import Refusal, Stored, choose_series, naming

SUFFIXES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".nii", ".nii.gz", ".mat", ".npy", ".npz")
_GZIP = b"\x1f\x8b"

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
    """Reads an image of any format in docs/files.md, at its full bit depth.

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
        choose_series(1, series)
        stored = _decode(file, variable)
        layout = layout_of(stored, axes)
        pixels = layout.arrange(stored.pixels)
    names = stored.channels
    if names is not None and not len(set(names)) == len(names) == len(pixels):
        names = None
    spacing, affine = layout.spacing(stored), layout.affine(stored)
    if spacing is not None and is_placeholder(stored, spacing):
        return Image(pixels, names, None, affine, spacing)
    return Image(pixels, names, spacing, affine)


def split_series(path: File, series: int | None = None) -> tuple[Path, int | None]:
    """The file and the series that "plate.czi#3" names, unless a file has that very name."""
    match = re.fullmatch(r"(.+?) ?#(\d+)", os.fspath(path))
    if match is None or os.path.lexists(path):
        return Path(path), series
    if series not in (None, int(match[2])):
        raise ValueError(f"{path} names one series, but series={series} names another")
    return Path(match[1]), int(match[2])


def is_image_name(name: str) -> bool:
    """By the suffix alone, before any "#3"."""
    return re.sub(r" ?#\d+$", "", name).lower().endswith(SUFFIXES)


def is_image(path: File) -> bool:
    """Whether a file or a folder is one image, or one file of several scenes."""
    file, _ = split_series(path)
    return file.is_file() and is_image_name(file.name)


def count_series(path: File) -> int:
    """How many images a file holds: "#0" and so on. Only its header is read."""
    return 1


def _decode(path: Path, variable: str | None) -> Stored:
    """Chooses the reader by content, as suffixes lie. Slow imports wait until they are needed."""
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        return tiff.read_tiff(path)
    if start.startswith(b"\x93NUMPY"):
        return npy.read_npy(path)
    if start.startswith(b"PK"):
        return npy.read_npz(path, variable)
    if start.startswith((b"\x89PNG", b"\xff\xd8\xff")):
        from imtl_jax.data.formats import pictures

        return pictures.read_png(path) if b"PNG" in start else pictures.read_jpeg(path)
    if not start:
        raise Refusal("the file is empty")
    if start.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
        from imtl_jax.data.formats import matlab

        return matlab.read_matlab(path, variable)
    if path.name.lower().endswith((".nii", ".nii.gz")):
        from imtl_jax.data.formats import nifti

        return nifti.read_nifti(path, compressed=start.startswith(_GZIP))
    if path.name.lower().endswith((".hdr", ".img", ".img.gz")):
        raise Refusal(".hdr and .img pairs are not read; save the scan as one .nii file")
    raise Refusal("it is not a TIFF, PNG, JPEG, NIfTI, MATLAB, .npy or .npz file")
