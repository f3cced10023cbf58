"""What OME, ImageJ, LSM, Aperio and plain TIFFs state of their channels, planes and spacing."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from imtl_jax.formats.geometry import from_dpi, millimetres

# ImageJ makes up labels from the file's name, such as "C1-cells.tif" or "c:1/3 - cells".
_MADE_UP_LABEL = re.compile(r"^C\d+-|\b[czt]:\d|\.[a-z][a-z\d]{2,3}$", re.IGNORECASE)
_IMAGEJ_COUNTS = {"T": "frames", "Z": "slices", "C": "channels"}
_UNITS_AN_INCH = {2: 1, 3: 2.54, 4: 25.4, 5: 25400}  # By the code of the resolution's unit.


class Stated(NamedTuple):
    channels: tuple[str, ...] | None
    spacing: Mapping[str, float]
    # Where tifffile has not gone by a description: the axes of its planes, the slowest first.
    # Empty if it has some, but they cannot be known.
    planes: dict[str, int] | None = None


def stated(tiff: Any, series: Any) -> Stated:
    page = series.keyframe
    if tiff.is_lsm:
        metadata = tiff.lsm_metadata
        lengths = {axis: metadata.get(f"VoxelSize{axis}") for axis in "ZYX"}
        names = metadata.get("ChannelColors", {}).get("ColorNames", ())
        return Stated(tuple(name.strip() for name in names), millimetres(lengths, "m"))
    if tiff.is_ome:
        return _ome(tiff, series)
    if tiff.is_imagej:
        return _imagej(tiff.imagej_metadata or {}, series)
    if page.is_svs and (match := re.search(r"\|MPP *= *([\d.]+)", page.description)):
        return Stated(None, millimetres(dict.fromkeys("YX", match[1]), "um"))
    return Stated(None, _plain_spacing(page))


def _resolution(page: Any) -> tuple[float, float]:
    """Pixels a unit along X and Y, or zero."""
    match page.tags.valueof(282), page.tags.valueof(283):
        case (x, x_units), (y, y_units) if x and x_units and y and y_units:
            return x / x_units, y / y_units
    return 0, 0


def _plain_spacing(page: Any) -> dict[str, float]:
    factor = _UNITS_AN_INCH.get(page.tags.valueof(296, 2))
    return from_dpi(*(factor * r for r in _resolution(page))) if factor else {}


def _ome(tiff: Any, series: Any) -> Stated:
    pixels = _ome_pixels(tiff, series)
    if pixels is None:  # The metadata are in a companion file, or are those of another image.
        return Stated(None, {}, {})
    names = tuple(part.get("Name", "").strip() for part in pixels if part.tag.endswith("Channel"))
    spacing: dict[str, float] = {}
    for axis in "ZYX":
        if (length := pixels.get(f"PhysicalSize{axis}")) is not None:
            spacing |= millimetres({axis: length}, pixels.get(f"PhysicalSize{axis}Unit", "µm"))
    if series.kind == "ome":
        return Stated(names, spacing or _plain_spacing(series.keyframe))
    # A description copied to an image of another size no longer vouches for its spacing.
    spacing = spacing if _ome_size(pixels) == _size(series) else {}
    return Stated(names, spacing, _ome_planes(pixels, series.keyframe))


def _ome_pixels(tiff: Any, series: Any) -> ElementTree.Element | None:
    """The element of this series, not that of a thumbnail or of an image with no pixels."""
    root = ElementTree.fromstring(tiff.ome_metadata or "")
    found = [part for image in root for part in image if part.tag.endswith("Pixels")]
    if found[1:]:
        found = [pixels for pixels in found if _ome_size(pixels) == _size(series)]
        found = [pixels for pixels in found if pixels.find("{*}TiffData") is not None] or found
        alike = [other for other in tiff.series if _size(other) == _size(series)]
        return found[alike.index(series)] if len(alike) == len(found) else None
    return found[0] if found else None


def _size(series: Any) -> tuple[int, int]:
    return series.keyframe.imagelength, series.keyframe.imagewidth


def _ome_size(pixels: ElementTree.Element) -> tuple[int, int]:
    return int(pixels.get("SizeY", 0)), int(pixels.get("SizeX", 0))


def _ome_planes(pixels: ElementTree.Element, page: Any) -> dict[str, int]:
    planes = {a: int(pixels.get(f"Size{a}", 1)) for a in pixels.get("DimensionOrder", "")[:1:-1]}
    channel = pixels.find("{*}Channel")
    if "C" in planes and channel is not None and page.axes.endswith("S"):
        planes["C"] //= int(channel.get("SamplesPerPixel", 1))
    for data in pixels.iterfind("{*}TiffData"):
        first = [int(data.get(f"First{axis}", 0)) for axis in planes]
        if np.ravel_multi_index(first, tuple(planes.values())) != int(data.get("IFD", 0)):
            return {}
    return {axis: n for axis, n in planes.items() if n > 1}


def _imagej(metadata: dict[str, Any], series: Any) -> Stated:
    unit, spacing = metadata.get("unit"), {}
    if unit in (None, "inch"):
        spacing = _plain_spacing(series.keyframe)
        spacing = spacing or (from_dpi(*_resolution(series.keyframe)) if unit else {})
    elif all(resolution := _resolution(series.keyframe)):
        spacing = millimetres({"X": 1 / resolution[0]}, unit)
        spacing |= millimetres({"Y": 1 / resolution[1]}, metadata.get("yunit", unit))
    if spacing:
        spacing |= millimetres({"Z": metadata.get("spacing")}, metadata.get("zunit", unit))
    planes = None
    if series.kind != "imagej":
        order = str(metadata.get("order", "czt")).upper().replace("DEFAULT", "CZT")[::-1]
        counts = {axis: metadata.get(_IMAGEJ_COUNTS.get(axis, ""), 1) for axis in order}
        planes = {axis: n for axis, n in counts.items() if n > 1} or None
    return Stated(_imagej_channels(metadata), spacing, planes)


def _imagej_channels(metadata: dict[str, Any]) -> tuple[str, ...] | None:
    labels, count = metadata.get("Labels"), metadata.get("channels", 1)
    if count < 2 or not isinstance(labels, list):
        return None  # The label of a lone channel is the image's title.
    if labels != labels[:count] * (len(labels) // count):
        return None  # One label a plane names the channels only if every slice repeats them.
    names = tuple(label.partition("\n")[0].strip() for label in labels[:count])
    return None if any(map(_MADE_UP_LABEL.search, names)) else names
