"""An image read region by region, at any spacing, so that a slide need not fit in memory."""

import collections
import dataclasses
import functools
import itertools
import math
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from imtl_jax.data.formats import readers
from imtl_jax.data.formats.axes import Layout, layout_of
from imtl_jax.data.formats.images import File, Image, labelled, read_named_image, split_series
from imtl_jax.data.formats.resampling import resample
from imtl_jax.data.formats.stored import check_header, check_real, naming, spans

_SAME = 1.02  # Sizes within this ratio count as one, since resampling would only blur.
_MOST_ENLARGED = 32
_BLOCK, _THICK_BLOCK, _MOST_READ = 512, 8, 2048  # Sides of what is read and kept at once.
_CACHE_BYTES = 2**27
_GLASS_CELLS = 8  # Along each side of a window.
_GLASS_DARKEST, _GLASS_TINT = 210, 16  # Of 255.

_cache: collections.OrderedDict[Any, np.ndarray] = collections.OrderedDict()  # For all images.
_caching = threading.Lock()


class _Level(NamedTuple):
    """(M, p_1, ..., p_D), from pixels that stay on disk in their file's own order."""

    pixels: Any
    layout: Layout

    @property
    def shape(self) -> tuple[int, ...]:
        return self.layout.shape(self.pixels.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.pixels.dtype.newbyteorder("=")

    def __getitem__(self, box: tuple[slice, ...]) -> np.ndarray:  # type: ignore[override]
        sides = dict(zip(self.layout.modes, box[1:], strict=True))
        stored = tuple(sides.get(axis, slice(0, n)) for axis, n in enumerate(self.pixels.shape))
        check_header([side.stop - side.start for side in stored], self.dtype)
        return self.layout.arrange(self.pixels[stored])


class _File:
    """The levels of an image, largest first. A pickle keeps only how to open them again."""

    def __init__(self, path: File, axes: str | None, variable: str | None, series: int | None):
        self._opening = path, axes, variable, series
        file, number = split_series(path, series)
        with naming(path):
            adapter = readers.adapter_for(file)
            found = adapter.levels(file, number) if hasattr(adapter, "levels") else []
            if found:
                check_real(found[0].pixels.dtype)
                layout = layout_of(found[0], axes)
                levels = [_Level(stored.pixels, layout) for stored in found]
                self.levels: list[Any] = [v for v in levels if v.shape[0] == levels[0].shape[0]]
                self.image = labelled(np.empty((levels[0].shape[0], 0)), found[0], layout, path)
                return
        self.image = read_named_image(path, axes=axes, variable=variable, series=series)
        self.levels = [self.image.pixels]

    def __reduce__(self) -> tuple[Any, ...]:
        return _File, self._opening


class _Memory(NamedTuple):
    image: Image
    levels: list[np.ndarray]


@dataclasses.dataclass(frozen=True, eq=False)
class Regions:
    """(M, p_1, ..., p_D). Indexing it by channels and a slice for each axis reads that box."""

    name: str
    source: Any
    channels: tuple[int, ...]
    size: tuple[int, ...]  # (D,)

    @classmethod
    def of(cls, image: Image, name: str) -> "Regions":
        """For an image that is in memory already."""
        count, *size = image.pixels.shape
        return cls(name, _Memory(image, [image.pixels]), tuple(range(count)), tuple(size))

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.channels), *self.size)

    @property
    def own_size(self) -> tuple[int, ...]:
        """That of the file's largest level."""
        return self.source.levels[0].shape[1:]

    @property
    def dtype(self) -> np.dtype:
        return self._level.dtype if self._level.shape[1:] == self.size else np.dtype(np.float32)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def lazy(self) -> bool:
        return not isinstance(self._level, np.ndarray)

    @property
    def modalities(self) -> tuple[str, ...] | None:
        names = self.source.image.modalities
        return names and tuple(names[channel] for channel in self.channels)

    @property
    def spacing(self) -> tuple[float, ...] | None:
        return self._rescaled(self.source.image.spacing)

    @property
    def nominal(self) -> tuple[float, ...] | None:
        return self._rescaled(self.source.image.nominal)

    @property
    def affine(self) -> np.ndarray | None:
        return self.source.image.affine if self.size == self.own_size else None

    def take(self, channels: Sequence[int]) -> "Regions":
        return dataclasses.replace(self, channels=tuple(self.channels[c] for c in channels))

    def resized(self, size: Sequence[int] | np.ndarray) -> "Regions":
        return dataclasses.replace(self, size=tuple(map(int, size)))

    def at(self, spacing: Sequence[float] | None, own: Sequence[float] | None = None) -> "Regions":
        """Brought to `spacing` (D,) along each axis that has one. `own` overrules the file's."""
        own = (self.source.image.spacing or self.source.image.nominal) if own is None else own
        if spacing is None or own is None or len(spacing) != len(own):
            return self
        factors = np.nan_to_num(np.divide(own, spacing), nan=1)
        if factors.max() > _MOST_ENLARGED:
            raise ValueError(
                f"{self.name} has pixels {factors.max():,.0f} times as large as those wanted; "
                "check the spacing that it states"
            )
        size = np.maximum(np.round(self.own_size * factors), 1)
        near = np.array(self.resized(size)._level.shape[1:])
        return self.resized(np.where(np.abs(np.log(near / size)) < math.log(_SAME), near, size))

    def overview(self, side: int) -> np.ndarray:  # (M, p_1, ..., p_D)
        """All of it, shrunk so that Y and X are at most `side`."""
        *others, height, width = self.size
        factor = min(1, side / max(height, width))
        return self.resized([*others, math.ceil(height * factor), math.ceil(width * factor)])[:]

    def is_glass(self, corners: np.ndarray, size: Sequence[int]) -> np.ndarray:  # (n,)
        """Which windows of an 8-bit colour slide show nothing but glass, or were never scanned."""
        first, none = self.source.levels[0], np.zeros(len(corners), bool)
        if not self.lazy or first.dtype != np.uint8 or (first.shape[0], len(self.size)) != (3, 2):
            return none
        cells = np.ceil(np.divide(self.size, size) * _GLASS_CELLS).astype(int)
        coarse = Regions(self.name, self.source, (0, 1, 2), tuple(cells.tolist()))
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
        channels = np.array(self.channels)[channels]
        if not self.lazy and self._level.shape[1:] == self.size:
            every = np.array_equal(channels, range(len(self._level)))  # Then nothing is copied.
            return self._level[slice(None) if every else channels, *box]
        pixels = np.empty((*channels.shape, *(side.stop - side.start for side in box)), self.dtype)
        for index, inside, outside in self._blocks(box):
            pixels[..., *outside] = self._block(index)[channels, *inside]
        return pixels

    @functools.cached_property
    def _level(self) -> Any:
        """The smallest that need not be enlarged."""
        wanted = np.minimum(self.size, self.own_size)
        enough = [
            v for v in self.source.levels if (wanted <= np.multiply(v.shape[1:], _SAME)).all()
        ]
        return min(enough, key=lambda level: math.prod(level.shape))

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @functools.cached_property
    def _token(self) -> object:
        """Stands for it in the cache, which must not keep a whole image alive."""
        return object()

    @functools.cached_property
    def _sides(self) -> list[int]:
        sides = [*[_THICK_BLOCK] * (len(self.size) - 2), _BLOCK, _BLOCK]
        ratios = np.divide(self._level.shape[1:], self.size)
        return np.clip(_MOST_READ // ratios, 1, sides).astype(int).tolist()

    def _rescaled(self, own: tuple[float, ...] | None) -> tuple[float, ...] | None:
        return own and tuple((np.divide(self.own_size, self.size) * own).tolist())

    def _blocks(self, box: Sequence[slice]) -> list[tuple[Any, ...]]:
        """For each block that `box` touches: its index, and the overlap in it and in `box`."""
        each = itertools.product(*map(spans, box, self._sides))
        return [tuple(zip(*block, strict=True)) for block in each]

    def _block(self, index: tuple[int, ...]) -> np.ndarray:
        key = self._token, index
        with _caching:
            if key not in _cache:
                _cache[key] = self._read(index)
                total = sum(block.nbytes for block in _cache.values())
                while total > _CACHE_BYTES and len(_cache) > 1:
                    total -= _cache.popitem(last=False)[1].nbytes
            _cache.move_to_end(key)
            return _cache[key]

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
        with naming(self.name):
            return resample(self._level[:, *box], size, extent)


def open_regions(
    path: File,
    *,
    axes: str | None = None,
    variable: str | None = None,
    series: int | None = None,
    spacing: Sequence[float] | None = None,
) -> Regions:
    """Tiled TIFF, OME-Zarr and CZI stay on disk, whatever their size. The rest is read whole."""
    source = _File(path, axes, variable, series)
    count, *size = source.levels[0].shape
    return Regions(str(path), source, tuple(range(count)), tuple(size)).at(spacing)
