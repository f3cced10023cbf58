"""NRRD and MetaImage, through SimpleITK."""

import functools
import re
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from imtl_jax.formats.geometry import LPS_TO_RAS, millimetres, turned_if_volume
from imtl_jax.formats.stored import Refusal, Stored, check_header, damaged, no_decoder

_HEADER_BYTES = 2**16
_HEADER_END = re.compile(rb"\n(\r?\n|ElementDataFile.*\n)")
_NRRD_UNIT = re.compile(r'^(?:space )?units:.*?"([^"]+)"', re.MULTILINE)
_DATA_FILE = re.compile(
    r"^(?:data ?file:|ElementDataFile *=) *+(?!(?i:local|list)\b)([^%\n]+)$", re.M
)
_DEFLATED = re.compile(r"^(encoding: *gz|CompressedData *= *[Tt1])", re.MULTILINE)


def read(path: Path, variable: str | None) -> Stored:
    with path.open("rb") as file:
        start = file.read(_HEADER_BYTES)
    end = _HEADER_END.search(start)
    header = start[: end and end.end()].decode("latin-1")
    _check_data(path, header)
    reader = sitk.ImageFileReader()
    reader.SetImageIO("NrrdImageIO" if header.startswith("NRRD") else "MetaImageIO")
    reader.SetFileName(str(path))
    try:
        reader.ReadImageInformation()
        dtype = _dtype(reader.GetPixelID())
        check_header((*reader.GetSize(), reader.GetNumberOfComponents()), dtype)
        image = reader.Execute()
    except RuntimeError:  # ITK's own words may quote the header.
        raise damaged("its header is not valid, or its pixels are incomplete") from None
    pixels = sitk.GetArrayViewFromImage(image)
    modes = image.GetDimension()
    axes = "XYZ".ljust(modes, "?")[:modes][::-1].ljust(pixels.ndim, "C")
    unit = _NRRD_UNIT.search(header)  # ITK ignores it.
    scale = millimetres({"X": 1}, unit[1]).get("X", 1) if unit else 1
    stored = turned_if_volume(Stored(pixels, axes), _affine(image, scale))
    return stored._replace(pixels=np.array(stored.pixels, order="C"))  # The view dies with `image`.


@functools.cache
def _dtype(pixel_type: int) -> np.dtype:
    return sitk.GetArrayFromImage(sitk.Image([1, 1], pixel_type)).dtype


def _check_data(path: Path, header: str) -> None:
    if re.search(r"^encoding: *(bz|zrl)", header, re.MULTILINE):
        raise no_decoder("bzip2 or zrl")
    if detached := _DATA_FILE.search(header):
        path = path.parent / detached[1].strip().encode("latin-1").decode(errors="replace")
        if not any(path.with_name(path.name + end).is_file() for end in ("", ".gz", ".Z")):
            raise Refusal("the data file that its header names is missing")
    if _DEFLATED.search(header) and path.is_file():
        with path.open("rb") as file:
            file.seek(max(path.stat().st_size - 8, 0))
            if not any(file.read()):  # ITK never looks at the checksum that belongs here.
                raise damaged("it ends in zeros")


def _affine(image: sitk.Image, scale: float) -> np.ndarray:  # (4, 4) to RAS mm
    modes = image.GetDimension()
    steps = np.reshape(image.GetDirection(), (modes, modes)) * image.GetSpacing()
    affine, n = np.eye(4), min(modes, 3)
    affine[:n, :n], affine[:n, 3] = steps[:n, :n], image.GetOrigin()[:n]
    affine[:3] *= scale
    return LPS_TO_RAS @ affine
