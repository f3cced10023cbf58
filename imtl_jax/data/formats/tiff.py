"""Plain, ImageJ and OME TIFF."""

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG

from imtl_jax.data.formats.stored import (
    COLOURS,
    MOST_UNLABELLED_MODALITIES,
    Refusal,
    Stored,
    check_header,
    upright,
    without_opaque_alpha,
)
from imtl_jax.data.formats.tiff_damage import check_planes, refusing_damage

# ImageJ makes up labels from the file's name, such as "C1-cells.tif" or "c:1/3 - cells".
_MADE_UP_LABEL = re.compile(r"^C\d+-|\b[czt]:\d|\.[a-z][a-z\d]{2,3}$", re.IGNORECASE)
_AXES = {"S": "C", "E": "C", "C": "C", "T": "T", "Z": "Z", "Y": "Y", "X": "X"}
_POSITION_AXES = {"mmstack": "R", "ndtiff": "R", "lsm": "MP"}
_NOT_INTENSITIES = (PHOTOMETRIC.YCBCR, PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB, PHOTOMETRIC.ITULAB)
_ALPHA = ((EXTRASAMPLE.ASSOCALPHA,), (EXTRASAMPLE.UNASSALPHA,))
_IMAGEJ_SIGNED = {"cf": 0, "c0": -32768, "c1": 1}  # A straight-line calibration.


def read_tiff(path: Path) -> Stored:
    # Left to guess `is_uniform`, tifffile samples four pages and decodes all like the first.
    with refusing_damage(), tifffile.TiffFile(path, is_uniform=False) as tiff:
        parts = _parts(tiff)
        series, page = parts[0], parts[0].keyframe
        check_header((len(parts), *series.shape) if parts[1:] else series.shape, series.dtype)
        pixels, axes, colours = _pixels(tiff, series), _axes(series), _colours(page)
        if parts[1:]:
            pixels = np.stack([pixels, *(_pixels(tiff, part) for part in parts[1:])])
            axes = "?" + axes
        if series.kind == "shaped" and series.axes.endswith("SYX"):
            # tifffile saves any stack of three or four planes as colour unless told otherwise.
            return _as_shown(Stored(pixels, axes[:-3] + "?YX"), page)
        stored = _join_samples(Stored(pixels, axes))
        if "S" in series.axes and axes.count("C") == 1:  # The modalities are the colour samples.
            stored = Stored(pixels, axes, colours)
            if page.extrasamples in _ALPHA:
                stored = without_opaque_alpha(stored)
        if tiff.is_ome:
            return stored._replace(channels=_ome_channels(tiff) or stored.channels)
        if tiff.is_imagej:  # Its palettes and inverted greys are for display only.
            metadata = tiff.imagej_metadata or {}
            if pixels.dtype == np.uint16 and _IMAGEJ_SIGNED.items() <= metadata.items():
                stored = stored._replace(pixels=(stored.pixels ^ 0x8000).view(np.int16))
            return stored._replace(channels=_imagej_channels(metadata) or stored.channels)
        return _as_shown(stored, page)


def _parts(tiff: tifffile.TiffFile) -> list[Any]:
    """The file's one image, or its planes where they were saved one by one. No thumbnails."""
    parts = [series for series in tiff.series if not series.keyframe.is_reduced] or tiff.series[:1]
    first, *rest = parts
    # tifffile gathers bare pages by how they are stored, which loses their order.
    shuffled = first.kind == "generic" and len(first) > 1
    unlike = any((s.shape, s.dtype) != (first.shape, first.dtype) for s in rest)
    if rest and (tiff.is_ome or shuffled or unlike):
        raise Refusal(f"it holds {len(parts)} separate images; save each in a file of its own")
    if any(letter in first.axes for letter in _POSITION_AXES.get(first.kind, "")):
        raise Refusal("it holds several stage positions; save each in a file of its own")
    return parts


def _pixels(tiff: tifffile.TiffFile, series: Any) -> np.ndarray:
    check_planes(series)
    if series.is_multifile:
        _check_set(tiff, series)
    pixels = series.asarray(maxworkers=1)  # Damage met on another thread would go unheard.
    if pixels.shape != series.shape:
        raise ValueError("the pixels do not fill the shape that the header gives")
    return pixels


def _check_set(tiff: tifffile.TiffFile, series: Any) -> None:
    """Every file of a set gives the whole image, so only the first may stand for a subject."""
    first, *others = dict.fromkeys(page.parent for page in series)
    if first.filename != tiff.filename:
        raise Refusal(
            f"it is part of an image that begins in {first.filename}; list only that file"
        )
    for other in others:  # tifffile finds them by name alone.
        if series.kind == "ome" and other.is_ome:
            uuid = ElementTree.fromstring(other.ome_metadata).get("UUID", "")
            if uuid not in (tiff.ome_metadata or ""):
                raise Refusal(f"it continues in {other.filename}, but that is of another image")


def _axes(series: Any) -> str:
    *others, width = series.shape
    if series.axes.endswith("QYX") and width < min(*others, MOST_UNLABELLED_MODALITIES + 1):
        return "?" * series.ndim  # Likely an array with its channels last, which tifffile calls X.
    return "".join(_AXES.get(letter, "?") for letter in series.axes)


def _colours(page: Any) -> tuple[str, ...] | None:
    jpeg = page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG)
    if page.photometric == PHOTOMETRIC.YCBCR and jpeg and page.planarconfig == PLANARCONFIG.CONTIG:
        return COLOURS  # The JPEG decoder converts them.
    if page.photometric in _NOT_INTENSITIES:
        raise Refusal(f"its colours are coded as {page.photometric.name}; save it as RGB")
    return COLOURS if page.photometric == PHOTOMETRIC.RGB else None


def _join_samples(stored: Stored) -> Stored:
    """Where each channel has colour samples, every sample of every channel is a modality."""
    pixels, axes = stored[:2]
    if axes.count("C") != 2:
        return stored
    pixels = np.moveaxis(pixels, (axes.index("C"), axes.rindex("C")), (0, 1))
    return Stored(pixels.reshape(-1, *pixels.shape[2:]), "C" + axes.replace("C", ""))


def _as_shown(stored: Stored, page: Any) -> Stored:
    """Applies a plain TIFF's palette, inversion and orientation."""
    pixels, axes, channels = stored[:3]
    photometric = page.tags.valueof("PhotometricInterpretation")  # Absent is not white-is-zero.
    if photometric == PHOTOMETRIC.PALETTE:
        check_header((*pixels.shape, 3), np.uint16)
        pixels, axes, channels = np.take(page.colormap.T, pixels, axis=0), axes + "C", COLOURS
    # tifffile marks every boolean array as white-is-zero, but stores it unchanged.
    marked_only = pixels.dtype == bool and (page.is_shaped or page.software == "tifffile.py")
    if photometric == PHOTOMETRIC.MINISWHITE and pixels.dtype.kind in "bu" and not marked_only:
        pixels = pixels ^ pixels.dtype.type(2**page.bitspersample - 1)
    return upright(Stored(pixels, axes, channels), page.tags.valueof("Orientation", 1))


def _ome_channels(tiff: tifffile.TiffFile) -> tuple[str, ...] | None:
    channels = ElementTree.fromstring(tiff.ome_metadata or "").iterfind(".//{*}Pixels/{*}Channel")
    names = tuple(channel.get("Name", "").strip() for channel in channels)
    return names if all(names) else None


def _imagej_channels(metadata: dict[str, Any]) -> tuple[str, ...] | None:
    labels, count = metadata.get("Labels"), metadata.get("channels", 1)
    if count < 2 or not isinstance(labels, list):
        return None  # The label of a lone channel is the image's title.
    if labels != labels[:count] * (len(labels) // count):
        return None  # One label a plane names the channels only if every slice repeats them.
    names = tuple(label.partition("\n")[0].strip() for label in labels[:count])
    return None if any(not name or _MADE_UP_LABEL.search(name) for name in names) else names
