"""Which of a TIFF's pages are images of the specimen, and which belong together."""

import math
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from imtl_jax.formats.stored import Refusal
from imtl_jax.formats.tiff_colours import orientation

_POSITION_AXES = {"mmstack": "R", "ndtiff": "R", "lsm": "MP"}
_SLIDES = ("svs", "scn", "qpi", "ndpi", "bif", "philips", "ome")
_NOT_SPECIMEN = re.compile(r"(thumbnail|label|macro|overview|preview|map)( image)?", re.IGNORECASE)
_FILE_REFERENCE = re.compile(r"""<UUID[^>]*?FileName=(["'])(.*?)\1[^>]*>[^<]*</UUID>""")
_ROOT_UUID = re.compile(r"<OME[^>]*\sUUID=")


def open_tiff(path: Path) -> tifffile.TiffFile:
    # Left to guess `is_uniform`, tifffile samples four pages and decodes all like the first.
    tiff = tifffile.TiffFile(path, is_uniform=False)
    xml = (tiff.ome_metadata or "") if tiff.is_ome else ""
    if "FileName=" in xml and not _ROOT_UUID.search(xml):
        names = {match[2] for match in _FILE_REFERENCE.finditer(xml)}
        if len(names) == 1 and names != {path.name}:  # Renamed: the name is now another file's.
            tiff.close()
            return tifffile.TiffFile(path, is_uniform=False, omexml=_FILE_REFERENCE.sub("", xml))
    return tiff


def images_in(tiff: tifffile.TiffFile) -> list[list[Any]]:
    """For each image its one series, or a series for each plane that was saved on its own."""
    if len(tiff.series) == 1 and tiff.series[0].kind not in ("generic", *_POSITION_AXES):
        return [list(tiff.series)]
    found = [series for series in tiff.series if _shows_specimen(series)] or tiff.series[:1]
    if not found:
        return []
    first = found[0]
    if first.kind == "ome":  # Each file of a set describes the other files' images too.
        own = [series for series in found if _begins_in(series) in (None, tiff.filename)]
        return [[series] for series in own or found[:1]]
    if first.kind in _POSITION_AXES:
        return [[position] for position in _positions(first, _POSITION_AXES[first.kind])]
    if first.kind == "generic":
        found = [s for s in found if not _is_thumbnail(s.keyframe, first.keyframe)]
    layouts = {(series.keyframe.shape, series.dtype) for series in found}
    # tifffile gathers bare pages by how they are stored, which loses their order.
    if first.kind == "generic" and len(layouts) < len(found) and max(map(len, found)) > 1:
        raise Refusal(
            f"its pages are stored in {len(found)} ways, as separate images would be; "
            "save each image in a file of its own"
        )
    if first.kind in _SLIDES or any(
        (s.shape, s.dtype) != (first.shape, first.dtype) for s in found
    ):
        images = [[series] for series in found]
    else:
        images = [found]
    for parts in images:
        pages = [page for s in parts for page in (s if s.kind == "generic" else [s.keyframe])]
        if pages[1:] and len(set(map(_appearance, pages))) > 1:
            raise Refusal(
                "its pages differ in palette, inversion or orientation; "
                "save each in a file of its own"
            )
    return images


def check_set(tiff: tifffile.TiffFile, series: Any) -> None:
    """Every file of a set gives the whole image, so only the first may stand for a subject."""
    if series.kind != "ome" and not series.is_multifile:
        return
    if (first := _begins_in(series)) != tiff.filename:
        raise Refusal(f"it is part of an image that begins in {first}; list only that file")
    if series.kind == "ome" and series.is_multifile:
        for other in {page.parent for page in series}:  # tifffile finds them by name alone.
            if other.filename != first and other.is_ome:
                uuid = ElementTree.fromstring(other.ome_metadata).get("UUID", "")
                if uuid not in (tiff.ome_metadata or ""):
                    raise Refusal(f"it continues in {other.filename}, but that is of another image")


def _begins_in(series: Any) -> str | None:
    return None if series[0] is None else series[0].parent.filename


def _shows_specimen(series: Any) -> bool:
    page = series.keyframe
    if page.is_reduced or page.is_mask or page.photometric == tifffile.PHOTOMETRIC.MASK:
        return False
    return not (series.kind in _SLIDES and _NOT_SPECIMEN.fullmatch(series.name))


def _is_thumbnail(page: Any, first: Any) -> bool:
    """Cameras add one without marking it: far smaller, and of the same proportions."""
    factor = page.imagewidth / first.imagewidth
    return factor <= 0.25 and abs(page.imagelength - factor * first.imagelength) <= 1


def _positions(series: Any, letters: str) -> list[Any]:
    """A series for each stage position."""
    where = [axis for axis, letter in enumerate(series.axes) if letter in letters]
    if not where:
        return [series]
    shape = [n for axis, n in enumerate(series.shape) if axis not in where]
    axes = "".join(letter for letter in series.axes if letter not in letters)
    numbers = np.arange(len(series)).reshape(*series.shape[: where[-1] + 1], -1)
    rows = np.moveaxis(numbers, where, range(len(where)))
    rows = rows.reshape(math.prod(rows.shape[: len(where)]), -1)
    options = {"kind": series.kind, "multifile": series.is_multifile}
    return [
        tifffile.TiffPageSeries([series[n] for n in row], shape, series.dtype, axes, **options)
        for row in rows.tolist()
    ]


def _appearance(page: Any) -> tuple[Any, ...]:
    palette = page.colormap.tobytes() if page.photometric == tifffile.PHOTOMETRIC.PALETTE else None
    return page.photometric, palette, orientation(page), page.is_mask
