"""Zeiss CZI, through pylibCZIrw. Each scene is an image, with its mosaic put together."""

import collections
import itertools
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
from pylibCZIrw.czi import CziReader

from imtl_jax.formats.geometry import millimetres
from imtl_jax.formats.stored import (
    COLOURS,
    Refusal,
    Stored,
    choose_series,
    damaged,
    no_decoder,
    whole,
)

_SEPARATE = "SRIHVB"  # Scenes, rotations, illuminations, phases, views and blocks.
_DTYPES = {"Gray8": "u1", "Gray16": "u2", "Gray32Float": "f4"}
_DTYPES |= {"Bgr24": "u1", "Bgr48": "u2", "Bgr96Float": "f4"}
_DECODED = (0, 4, 5, 6)  # Uncompressed, JPEG XR and two kinds of Zstandard.


class _Block(NamedTuple):
    plane: tuple[int, ...]  # C, T, Z
    box: tuple[int, int, int, int]  # Left, top, right, bottom.
    shrink: int  # 1, or more in a pyramid.
    kind: str
    compression: int


class _Scene:
    """(C, T, Z, Y, X) at 1 / `shrink` of the full size. Colour samples count as channels."""

    def __init__(self, reader: Any, place: dict[str, int], blocks: list[_Block], shrink: int):
        self._reader, self._place, self._shrink = reader, place, shrink
        planes = {block.plane for block in blocks}
        channels, self._times, self._slices = (sorted(set(n)) for n in zip(*planes, strict=True))
        if len(planes) < len(channels) * len(self._times) * len(self._slices):
            raise damaged("a plane is missing")
        self.kinds = {c: next(b.kind for b in blocks if b.plane[0] == c) for c in channels}
        if unknown := set(self.kinds.values()) - set(_DTYPES):
            raise Refusal(f"it holds values of type {unknown.pop()}, which cannot be read")
        self._samples = [  # Colours are stored as blue, green, red.
            (c, s) for c, kind in self.kinds.items() for s in ((2, 1, 0) if "Bgr" in kind else (0,))
        ]
        lefts, tops, rights, bottoms = zip(*(block.box for block in blocks), strict=True)
        self._left, self._top = min(lefts), min(tops)
        size = (max(bottoms) - self._top) // shrink, (max(rights) - self._left) // shrink
        self.shape = (len(self._samples), len(self._times), len(self._slices), *size)
        self.dtype = np.result_type(*(_DTYPES[kind] for kind in self.kinds.values()))

    def __getitem__(self, box: tuple[slice, ...]) -> np.ndarray:
        pixels = np.empty([side.stop - side.start for side in box], self.dtype)
        (height, width), k = pixels.shape[3:], self._shrink
        region = self._left + k * box[4].start, self._top + k * box[3].start, k * width, k * height
        zoom = min(1, 1.000001 / k)  # The library rounds the size down.
        samples = self._samples[box[0]]
        for (i, t), (j, z), channel in itertools.product(
            enumerate(self._times[box[1]]), enumerate(self._slices[box[2]]), dict(samples)
        ):
            plane = self._reader.read(
                region,
                plane=self._place | {"C": channel, "T": t, "Z": z},
                scene=self._place.get("S"),  # Without it, overlapping scenes are mixed.
                zoom=zoom,
                pixel_type=self.kinds[channel],
            )
            for m, (c, sample) in enumerate(samples):
                if c == channel:
                    pixels[m, i, j] = plane[:height, :width, sample]
        return pixels


def count(path: Path) -> int:
    return len(_scenes(CziReader(str(path))))


def read(path: Path, series: int | None) -> Stored:
    return whole(levels(path, series)[0])


def levels(path: Path, series: int | None) -> list[Stored]:
    reader = CziReader(str(path))  # It closes the file when the last level lets go of it.
    scenes = _scenes(reader)
    key, blocks = sorted(scenes.items())[choose_series(len(scenes), series, "scenes")]
    if unknown := {block.compression for block in blocks} - set(_DECODED):
        raise no_decoder(f"CZI mode {unknown.pop()}")
    full = [block for block in blocks if block.shrink == 1]
    arrays = [_Scene(reader, dict(key), full, k) for k in sorted({b.shrink for b in blocks})]
    metadata = reader.raw_metadata
    distances = _section(metadata, "<Scaling>").iterfind("Items/Distance")
    spacing = millimetres({d.get("Id", ""): d.findtext("Value") for d in distances}, "m")
    channels = _section(metadata, "<Dimensions>", after="<Information>").iterfind("Channels/*")
    stated = dict(enumerate(channel.get("Name", "").strip() for channel in channels))
    kinds = arrays[0].kinds
    colour = len(kinds) == 1 and arrays[0].shape[0] == len(COLOURS)
    names = COLOURS if colour else tuple(stated.get(channel, "") for channel in kinds)
    return [Stored(array, "CTZYX", names, spacing) for array in arrays]


def _scenes(reader: Any) -> dict[tuple[tuple[str, int], ...], list[_Block]]:
    scenes = collections.defaultdict(list)

    def note(index: int, block: Any) -> bool:
        place, box = block.coordinate.to_dict(), block.logicalRect
        scenes[tuple((axis, place[axis]) for axis in _SEPARATE if axis in place)].append(
            _Block(
                (place.get("C", 0), place.get("T", 0), place.get("Z", 0)),
                (box.x, box.y, box.x + box.w, box.y + box.h),
                max(1, round(box.w / block.physicalSize.w)),
                block.pixelType.name,
                block.compressionModeRaw,
            )
        )
        return True

    reader.enumerate_subblocks(note)
    return scenes


def _section(metadata: str, tag: str, after: str = "") -> ElementTree.Element:
    """One element alone: parsing all the metadata can take longer than reading the pixels."""
    start = metadata.find(tag, max(metadata.find(after), 0))
    end = metadata.find(tag.replace("<", "</"), start)
    return ElementTree.fromstring("<none/>" if start < 0 else metadata[start : end + len(tag) + 1])
