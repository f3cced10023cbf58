"""Plain, ImageJ and OME TIFF."""

import contextlib
import logging
import re
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from imtl_jax.data.formats.stored import COLOURS, Refusal, Stored, check_header

_LOST_DATA = re.compile(r"missing|failed to re|corrupt|does not match|invalid (page )?offset")
# ImageJ makes up labels from the file's name, such as "C1-cells.tif" or "c:1/3 - cells".
_MADE_UP_LABEL = re.compile(r"^C\d+-|\b[czt]:\d|\.[a-z][a-z\d]{2,3}$", re.IGNORECASE)
_AXES = {"S": "C", "E": "C", "C": "C", "T": "T", "Z": "Z", "Y": "Y", "X": "X"}


def read_tiff(path: Path) -> Stored:
    with _refusing_damage(), tifffile.TiffFile(path) as tiff:
        parts = _parts(tiff)
        series, page = parts[0], parts[0].keyframe
        check_header((len(parts), *series.shape) if parts[1:] else series.shape, series.dtype)
        axes = "".join(_AXES.get(letter, "?") for letter in series.axes)
        if parts[1:]:
            return Stored(np.stack([part.asarray() for part in parts]), "?" + axes)
        pixels = series.asarray()
        if pixels.shape != series.shape:
            raise ValueError("the pixels do not fill the shape that the header gives")
        if tiff.is_ome:
            return Stored(pixels, axes, _ome_channels(tiff) or _colours(series))
        if tiff.is_imagej:  # Its palettes and inverted greys are for display only.
            return Stored(pixels, axes, _imagej_channels(tiff) or _colours(series))
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE:
            check_header((*pixels.shape, 3), np.uint16)
            return Stored(np.take(page.colormap.T, pixels, axis=0), axes + "C", COLOURS)
        if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and pixels.dtype.kind in "bu":
            pixels = pixels ^ pixels.dtype.type(2**page.bitspersample - 1)
        if series.kind == "shaped" and series.axes.endswith("SYX"):
            # tifffile saves any stack of three or four planes as colour unless told otherwise.
            return Stored(pixels, axes[:-3] + "?YX")
        return Stored(pixels, axes, _colours(series))


def _parts(tiff: tifffile.TiffFile) -> list[Any]:
    """The file's one image, or its planes where they were saved one by one. No thumbnails."""
    first, *rest = tiff.series
    rest = [series for series in rest if not series.keyframe.is_reduced]
    if rest and (
        tiff.is_ome or any((s.shape, s.dtype) != (first.shape, first.dtype) for s in rest)
    ):
        raise Refusal(f"it holds {len(rest) + 1} separate images; save each in a file of its own")
    return [first, *rest]


def _colours(series: Any) -> tuple[str, ...] | None:
    colour = series.keyframe.photometric in (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR)
    return COLOURS if colour else None


def _ome_channels(tiff: tifffile.TiffFile) -> tuple[str, ...] | None:
    channels = ElementTree.fromstring(tiff.ome_metadata or "").iterfind(".//{*}Pixels/{*}Channel")
    names = tuple(channel.get("Name", "").strip() for channel in channels)
    return names if all(names) else None


def _imagej_channels(tiff: tifffile.TiffFile) -> tuple[str, ...] | None:
    metadata = tiff.imagej_metadata or {}
    labels, count = metadata.get("Labels"), metadata.get("channels", 1)
    if not isinstance(labels, list) or labels != labels[:count] * (len(labels) // count):
        return None  # One label a plane names the channels only if every slice repeats them.
    names = tuple(label.partition("\n")[0].strip() for label in labels[:count])
    return None if any(not name or _MADE_UP_LABEL.search(name) for name in names) else names


@contextlib.contextmanager
def _refusing_damage() -> Iterator[None]:
    """tifffile logs damage and goes on, with planes dropped or zeroed. This raises instead."""
    thread, damage = threading.get_ident(), []

    def note(record: logging.LogRecord) -> bool:
        if record.thread != thread:
            return True
        if record.levelno >= logging.ERROR or _LOST_DATA.search(record.getMessage()):
            damage.append(re.sub(r"^<.*?> ", "", record.getMessage()))
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if damage:
        raise ValueError(damage[0])
