"""The size of each subject's pixels in mm, from a column or from one stated size."""

import contextlib
import re
import unicodedata

import numpy as np

from imtl_jax.formats.geometry import MILLIMETRES
from imtl_jax.notes import option
from imtl_jax.tables.labels import CellError, Column, is_missing

# From nanometres to centimetres. In a heading, "a", "in" or "m" is more often something else.
_UNITS = {name: mm for name, mm in MILLIMETRES.items() if 1e-6 <= mm <= 10}
_RESOLUTION = re.compile(r"(px|pixels?|dots)[ _]*(/|per)[ _]*[^\W\d]|(?<![a-z])[dp]pi(?![a-z])")
_MOST_AXES = 4


def is_size(text: str) -> bool:
    """Whether the option `spacing` gives the size itself, such as 0.5um, and not a column."""
    return bool(re.fullmatch(r"[ x×]*[\d.][\d.,x× ]*", _split_unit(text)[0]))


def parse_spacing(column: Column) -> np.ndarray:
    """(N, 4) in mm: each cell's sizes, such as 0.5 or 3x1x1 µm, at the end of a row of NaN."""
    if _RESOLUTION.search(column.name.casefold()):
        raise ValueError(
            f"{column.source}: {column.name!r} counts pixels, but {option('spacing')} takes a "
            "pixel's size"
        )
    scale = _split_unit(column.name)[1] or 1.0
    owners, places, pieces, scales = [], [], [], []
    for index, cell in enumerate(column.cells):
        text, own = _split_unit(re.sub(r"/ ?(px|pixel|voxel)$", "", cell))
        parts = [] if is_missing(cell) else re.split(r"[x×*\\]|, ", text.strip("[]() "))
        if len(parts) > _MOST_AXES:
            raise column.fault(index, "which is not a size such as 0.5 or 3x1x1")
        owners += [index] * len(parts)
        places += list(range(-len(parts), 0))
        pieces += [part.strip() for part in parts]
        scales += [own or scale] * len(parts)
    try:
        numbers = column.take(owners)._replace(cells=pieces).numbers()
    except CellError as error:
        error.index = owners[error.index]
        raise
    for index in np.flatnonzero(numbers <= 0).tolist():
        raise column.fault(owners[index], "but a pixel's size is above zero")
    sizes = np.full((len(column.cells), _MOST_AXES), np.nan)
    sizes[owners, places] = numbers * scales
    return sizes


def parse_size(text: str) -> np.ndarray:
    """`parse_spacing`, of the one size that the option `spacing` gives."""
    with contextlib.suppress(ValueError):
        if is_size(text):
            return parse_spacing(Column("", "", [text], [0], "," in text))
    raise ValueError(f"{option('spacing', text)} is not a size such as 0.5um")


def with_stated(spacings: np.ndarray, stated: np.ndarray) -> np.ndarray:
    """`spacings` (N, D) overruled by those from `parse_spacing`.

    Sizes are for the last axes. One size is for Y and X, and for any axis that has no other.
    """
    modes, counts = spacings.shape[1], np.isfinite(stated).sum(axis=1)
    if counts.max() > modes:
        raise ValueError(
            f"{option('spacing')} gives {counts.max()} sizes, but the images have {modes} axes"
        )
    result = np.where(np.isnan(stated[:, -modes:]), spacings, stated[:, -modes:])
    one = counts == 1
    result[one, -2] = result[one, -1]
    if modes > 2:
        result[one, -3] = np.where(np.isnan(result[one, -3]), result[one, -1], result[one, -3])
    return result


def _split_unit(text: str) -> tuple[str, float | None]:
    """The text without its unit of length, and that unit in mm."""
    text = re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", unicodedata.normalize("NFKC", text)).casefold()
    text = re.sub("m[eè]tre", "meter", text)
    for name, mm in _UNITS.items():
        rest, found = re.subn(rf"(?<![^\W\d_]){name}s?(?![^\W\d_x])", "", text)
        if found:
            return rest, mm
    return text, None
