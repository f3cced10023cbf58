"""One level of a tiled TIFF, as an array that decodes only the tiles asked for."""

import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np

from imtl_jax.formats.stored import check_header, spans


class Tiles:
    """Has the series' own axes, and keeps no file open: a study may have thousands."""

    def __init__(self, series: Any) -> None:
        key = series.keyframe
        check_header(key.chunks, key.dtype)
        self.shape, self.dtype = series.shape, series.dtype
        self._stored_shape = series.shape
        self._decode, self._header = key.decode, key.jpegheader
        self._tile = key.tilelength, key.tilewidth
        self._grid = -(-key.imagelength // key.tilelength), -(-key.imagewidth // key.tilewidth)
        self._samples, self._y = key.shaped[0], series.axes.index("Y")
        self._pages = [
            (Path(p.parent.filehandle.path), p.dataoffsets, p.databytecounts, p.jpegtables)
            for p in series
        ]

    @staticmethod
    def suit(series: Any) -> bool:
        key = series.keyframe
        planar = key.is_tiled and key.tiledepth == key.imagedepth == 1
        return planar and series.axes.endswith(("YX", "YXS")) and not series.is_truncated

    def __getitem__(self, box: tuple[slice, ...]) -> np.ndarray:
        pixels = np.zeros([side.stop - side.start for side in box], self.dtype)
        outer, (rows, columns, *samples) = box[: self._y], box[self._y :]
        planes = self._stored_shape[: self._y]
        numbers = np.arange(math.prod(planes)).reshape(planes)[outer]
        for index, number in np.ndenumerate(numbers):
            page, sample = divmod(int(number), self._samples)
            path, offsets, lengths, tables = self._pages[page]
            with path.open("rb") as file:
                for (row, y_from, y_to), (column, x_from, x_to) in itertools.product(
                    spans(rows, self._tile[0]), spans(columns, self._tile[1])
                ):
                    n = (sample * self._grid[0] + row) * self._grid[1] + column
                    if offsets[n]:  # An empty tile need not be stored.
                        file.seek(offsets[n])
                        encoded = file.read(lengths[n])
                        tile = self._decode(encoded, n, jpegtables=tables, jpegheader=self._header)
                        pixels[*index, y_to, x_to] = tile[0][
                            0, y_from, x_from, samples[0] if samples else 0
                        ]
        return pixels
