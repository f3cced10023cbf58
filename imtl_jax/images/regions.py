"""An image read region by region, at any spacing, so that a slide need not fit in memory."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from imtl_jax.formats import readers
from imtl_jax.formats.axes import AxisOrder, layout_of
from imtl_jax.formats.image import File, Image, labelled, split_series
from imtl_jax.formats.stored import check_header, check_real, naming, spans
from imtl_jax.images.cache import Cache
from imtl_jax.images.resampling import SAME, Size, resample_observed

_BLOCK, _THICK_BLOCK, _MOST_READ = 512, 8, 2048  # Sides of what is read and kept at once.
_GLASS_CELLS = 8  # Along each side of a window.
_GLASS_DARKEST, _GLASS_TINT = 210, 16  # Of 255.


class _Level(NamedTuple):
    """(M, p_1, ..., p_D), from pixels that stay on disk in their file's own order."""

    pixels: Any
    layout: AxisOrder

    @property
    def shape(self) -> tuple[int, ...]:
        return self.layout.shape(self.pixels.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.pixels.dtype.newbyteorder("=")

    def read(self, box: Sequence[slice]) -> np.ndarray:
        sides = dict(zip(self.layout.modes, box, strict=True))
        stored = tuple(sides.get(axis, slice(0, n)) for axis, n in enumerate(self.pixels.shape))
        check_header([side.stop - side.start for side in stored], self.dtype)
        return self.layout.arrange(self.pixels[stored])


class _Pyramid(NamedTuple):
    name: str
    each: list[_Level]  # Largest first.
    facts: Image  # With no pixels.


@dataclasses.dataclass(frozen=True, eq=False)
class Regions:
    """(M, p_1, ..., p_D). Indexing it by channels and a slice for each axis reads that box."""

    levels: _Pyramid
    cache: Cache
    channels: tuple[int, ...]
    size: tuple[int, ...]  # (D,)
    mask: np.ndarray | None = None  # On the largest level. What it hides is left out of resampling.

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.channels), *self.size)

    @property
    def dtype(self) -> np.dtype:
        return self._level.dtype if self._level.shape[1:] == self.size else np.dtype(np.float32)

    def take(self, channels: Sequence[int]) -> "Regions":
        return dataclasses.replace(self, channels=tuple(self.channels[c] for c in channels))

    def resized(self, size: Size, mask: np.ndarray | None = None) -> "Regions":
        mask = self.mask if mask is None else mask
        return dataclasses.replace(self, size=tuple(map(int, size)), mask=mask)

    def snapped(self, size: np.ndarray) -> np.ndarray:
        """`size`, or that of a level which is so near it that resampling would only blur."""
        near = np.array(self.resized(size)._level.shape[1:])
        return np.where(np.abs(np.log(near / size)) < math.log(SAME), near, size)

    def overview(self, side: int) -> np.ndarray:  # (M, p_1, ..., p_D)
        """All of it, shrunk so that Y and X are at most `side`."""
        *others, height, width = self.size
        factor = min(1, side / max(height, width))
        return self.resized([*others, math.ceil(height * factor), math.ceil(width * factor)])[:]

    def is_glass(self, corners: np.ndarray, size: Sequence[int]) -> np.ndarray:  # (n,)
        """Which windows of an 8-bit colour slide show nothing but glass, or were never scanned."""
        first, none = self.levels.each[0], np.zeros(len(corners), bool)
        if first.dtype != np.uint8 or (first.shape[0], len(self.size)) != (3, 2):
            return none
        cells = np.ceil(np.divide(self.size, size) * _GLASS_CELLS).astype(int)
        coarse = Regions(self.levels, self.cache, (0, 1, 2), tuple(cells.tolist()))
        blank, any_glass = np.empty(cells, bool), False
        for _, _, box in coarse._blocks([slice(0, n) for n in coarse.size]):
            pixels = coarse[:, *box]
            low, high = pixels.min(axis=0), pixels.max(axis=0)
            glass = (low >= _GLASS_DARKEST) & (high - low <= _GLASS_TINT)
            blank[box], any_glass = glass | (high == 0), any_glass or glass.any()
        starts, stops = corners * cells // self.size, -(-(corners + size) * cells // self.size)
        boxes = zip(starts.tolist(), stops.tolist(), strict=True)
        found = np.array([blank[*map(slice, *box)].all() for box in boxes], bool)
        return found if any_glass and not found.all() else none  # Else it is no bright-field slide.

    def __len__(self) -> int:
        return len(self.channels)

    def __getitem__(self, key: Any) -> np.ndarray:
        channels, *sides = key if isinstance(key, tuple) else (key,)
        sides += [slice(None)] * (len(self.size) - len(sides))
        box = [slice(*side.indices(n)[:2]) for side, n in zip(sides, self.size, strict=True)]
        channels = np.arange(len(self))[channels]
        pixels = np.empty((*channels.shape, *(side.stop - side.start for side in box)), self.dtype)
        for index, inside, outside in self._blocks(box):
            block = self.cache.part((self._token, index), functools.partial(self._read, index))
            pixels[..., *outside] = block[channels, *inside]
        return pixels

    @functools.cached_property
    def _level(self) -> _Level:
        """The smallest that is large enough. With a mask the largest, as others blur its edge."""
        each = self.levels.each[: None if self.mask is None else 1]
        wanted = np.minimum(self.size, each[0].shape[1:])
        enough = [v for v in each if (wanted <= np.multiply(v.shape[1:], SAME)).all()]
        return min(enough, key=lambda level: math.prod(level.shape))

    @functools.cached_property
    def _token(self) -> object:
        """A key for the cache that holds no reference to the open file."""
        return object()

    @functools.cached_property
    def _sides(self) -> list[int]:
        sides = [*[_THICK_BLOCK] * (len(self.size) - 2), _BLOCK, _BLOCK]
        ratios = np.divide(self._level.shape[1:], self.size)
        return np.clip(_MOST_READ // ratios, 1, sides).astype(int).tolist()

    def _blocks(self, box: Sequence[slice]) -> list[tuple[Any, ...]]:
        """For each block that `box` touches: its index, and the overlap in it and in `box`."""
        each = itertools.product(*map(spans, box, self._sides))
        return [tuple(zip(*block, strict=True)) for block in each]

    def _read(self, index: tuple[int, ...]) -> np.ndarray:
        box, size, extent = [], [], []
        for n, side, length, own in zip(
            index, self._sides, self.size, self._level.shape[1:], strict=True
        ):
            start, stop, ratio = n * side, min((n + 1) * side, length), own / length
            margin = 0 if own == length else math.ceil(ratio) + 1  # What the filter reaches.
            low, high = max(int(start * ratio) - margin, 0), min(int(stop * ratio) + margin, own)
            box.append(slice(low, high))
            size.append(stop - start)
            extent.append((start * ratio - low, min(stop * ratio, high) - low))
        with naming(self.levels.name):
            pixels = np.take(self._level.read(box), self.channels, axis=0)
        mask = None if self.mask is None else self.mask[:, *box]
        return resample_observed(pixels, mask, size, extent)


def open_regions(path: File, axes: str | None, cache: Cache) -> Regions | None:
    """Tiled TIFF, OME-Zarr and CZI can stay on disk, whatever their size. None for the rest."""
    file, series = split_series(path)
    with naming(path):
        adapter = readers.adapter_for(file)
        if not (found := adapter.levels(file, series) if hasattr(adapter, "levels") else []):
            return None
        check_real(found[0].pixels.dtype)
        layout = layout_of(found[0], axes)
        levels = [_Level(stored.pixels, layout) for stored in found]
        count, *size = levels[0].shape
        facts = labelled(np.empty((count, 0)), found[0], layout, path)
    pyramid = _Pyramid(str(path), [level for level in levels if level.shape[0] == count], facts)
    return Regions(pyramid, cache, tuple(range(count)), tuple(size))
