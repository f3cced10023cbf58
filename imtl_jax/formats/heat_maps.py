"""Windows' predictions as a map on an image's own grid, and the files that hold one."""

import gzip
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
import tifffile

_TILE = 512


class HeatMap:
    """Gives each pixel the mean of the windows that cover it, and NaN where none does.

    That is constant between the windows' edges, so only a value for each such cell is kept.
    """

    def __init__(
        self,
        values: np.ndarray,  # (n, K)
        corners: np.ndarray,  # (n, D)
        window: Sequence[int],
        scanned: Sequence[int],
        size: Sequence[int],
        mask: np.ndarray | None = None,  # `size`, true where pixels count
    ) -> None:
        """The windows lie on a grid of `scanned` (D,), which spans the same as that of `size`."""
        self.size, self._scanned, self._mask = tuple(size), scanned, mask
        self._edges = [
            np.unique([0, *starts, *(starts + side)])
            for starts, side in zip(map(np.unique, corners.T), window, strict=True)
        ]
        self._cells = np.zeros((values.shape[1], *map(len, self._edges)), np.float32)
        cover = np.zeros(self._cells.shape[1:], np.float32)
        starts, stops = (
            np.transpose([*map(np.searchsorted, self._edges, ends.T)])
            for ends in (corners, corners + window)
        )
        for value, start, stop in zip(values.astype(np.float32), starts, stops, strict=True):
            box = tuple(map(slice, start, stop))
            self._cells[:, *box] += value.reshape(-1, *[1] * len(window))
            cover[box] += 1
        with np.errstate(invalid="ignore"):
            self._cells /= cover

    def sample(self, places: Sequence[np.ndarray], output: Any = slice(None)) -> np.ndarray:
        """(K, p_1, ..., p_D) at the given pixels of each axis."""
        maps = self._cells[output]
        cells = [
            np.searchsorted(edges, (pixels + 0.5) * scanned / size, "right") - 1
            for edges, pixels, scanned, size in zip(
                self._edges, places, self._scanned, self.size, strict=True
            )
        ]
        maps = maps[:, *(slice(c[0], c[-1] + 1) for c in cells)]
        for axis, each in enumerate(cells, 1):
            maps = maps.take(each - each[0], axis)
        if self._mask is not None:
            maps[:, ~self._mask[np.ix_(*places)]] = np.nan
        return maps

    def resized(self, size: Sequence[int]) -> np.ndarray:  # (K, *size)
        return self.sample([*map(_centres, size, self.size)])


def _centres(count: int, length: int) -> np.ndarray:
    """Which of `length` pixels lies under each of `count` that span the same."""
    return (2 * np.arange(count) + 1) * length // (2 * count)


def write_imagej(
    file: BinaryIO, heat: HeatMap, names: list[str], spacing: Sequence[float] | None
) -> None:
    """So that Fiji opens the classes as named channels."""
    planes = np.moveaxis(heat.resized(heat.size), 0, -3)
    labels = names * int(np.prod(planes.shape[:-3]))
    metadata: dict[str, Any] = {"axes": "TZCYX"[-planes.ndim :], "Labels": labels}
    microns, resolution = _microns(spacing), None
    if {"X", "Y"} <= microns.keys():
        metadata |= {"unit": "um"} | ({"spacing": microns["Z"]} if "Z" in microns else {})
        resolution = 1 / microns["X"], 1 / microns["Y"]
    tifffile.imwrite(file, planes, imagej=True, resolution=resolution, metadata=metadata)


def write_nifti(file: BinaryIO, heat: HeatMap, affine: np.ndarray | None, compressed: bool) -> None:
    """So that a viewer lays it over the scan. `affine` is that of an `Image`."""
    import nibabel

    maps = heat.resized(heat.size).T
    maps = maps[:, :, None] if maps.ndim == 3 else maps
    affine = np.eye(4) if affine is None else affine[:, [2, 1, 0, 3]]
    scan = nibabel.Nifti1Image(maps[..., 0] if maps.shape[-1] == 1 else maps, affine)
    scan.header.set_xyzt_units("mm")
    file.write(gzip.compress(scan.to_bytes(), 1) if compressed else scan.to_bytes())


def write_pyramid(
    file: BinaryIO, heat: HeatMap, names: list[str], spacing: Sequence[float] | None
) -> None:
    """A tiled OME-TIFF whose levels halve down to one tile. It is written a tile at a time."""
    *others, height, width = heat.size
    sizes = [heat.size]
    while max(height, width) > _TILE:
        height, width = -(-height // 2), -(-width // 2)
        sizes.append((*others, height, width))
    metadata: dict[str, Any] = {"axes": "C" + "TZYX"[-len(heat.size) :], "Channel": {"Name": names}}
    metadata |= {f"PhysicalSize{axis}": size for axis, size in _microns(spacing).items()}
    options: dict[str, Any] = {
        "tile": (_TILE, _TILE),
        "compression": "zlib",
        "photometric": "minisblack",
    }
    with tifffile.TiffWriter(file, bigtiff=True, ome=True) as tiff:
        for level, size in enumerate(sizes):
            role: dict[str, Any] = {"subifds": len(sizes) - 1, "metadata": metadata}
            if level:
                role = {"subfiletype": 1, "metadata": None}
            tiles = _tiles(heat, len(names), size)
            tiff.write(tiles, shape=(len(names), *size), dtype=np.float32, **options, **role)


def _tiles(heat: HeatMap, outputs: int, size: Sequence[int]) -> Iterator[bytes]:
    blank = _deflated(np.full((_TILE, _TILE), np.nan, np.float32))
    *others, rows, columns = map(_centres, size, heat.size)
    # Tiles at the far edges repeat the last pixel.
    padded = (np.pad(a, (0, -len(a) % _TILE), "edge").reshape(-1, _TILE) for a in (rows, columns))
    for k, *places in itertools.product(range(outputs), *(a[:, None] for a in others), *padded):
        tile = heat.sample(places, slice(k, k + 1))
        yield blank if np.isnan(tile).all() else _deflated(tile)


def _deflated(tile: np.ndarray) -> bytes:
    return bytes(imagecodecs.deflate_encode(tile.tobytes(), level=1))


def _microns(spacing: Sequence[float] | None) -> dict[str, float]:
    lengths = zip("XYZ", reversed(spacing or ()), strict=False)
    return {axis: 1000 * length for axis, length in lengths if length > 0}
