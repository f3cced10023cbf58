"""The size of each subject's pixels in mm: as its file states it, or from a column."""

import re
import unicodedata

import numpy as np

from imtl_jax.data.studies.faults import some
from imtl_jax.data.studies.files import StudyFiles
from imtl_jax.data.studies.labels import CellError, Column, is_missing

_MM = {
    r"[uμ]m|microns?|microm[eè]t(?:er|re)s?|mpp": 1e-3,
    r"nm|nanomet(?:er|re)s?": 1e-6,
    r"mm|millimet(?:er|re)s?": 1.0,
    r"cm|centimet(?:er|re)s?": 10.0,
}
_RESOLUTION = re.compile(r"(px|pixels?|dots)[ _]*(/|per)[ _]*[^\W\d]|(?<![a-z])[dp]pi(?![a-z])")
_MOST_AXES = 4


def spacings_of(files: StudyFiles, wanted: bool | None = None) -> tuple[np.ndarray, str | None]:
    """(N, D) with NaN where it is unknown, and any doubt.

    A file's 1 mm may be a default, so it counts only beside real spacings. For a new study they
    count only if half of it has them. For a model, `wanted` says whether it has one itself.
    """
    spacings = np.full(files.shapes.shape, np.nan)
    real = [files.names[n] for n, subject in enumerate(files.subjects) if subject.spacing]
    if wanted is False or not (wanted or real):
        return spacings, None
    for row, subject in zip(spacings, files.subjects, strict=True):
        row[:] = subject.spacing or subject.nominal or np.nan
    if wanted is None and np.isnan(spacings).all(axis=1).mean() > 0.5:
        doubt = f"few images state a pixel spacing ({some(real)}), so none is used; see --spacing"
        return np.full_like(spacings, np.nan), doubt
    return spacings, None


def is_size(text: str) -> bool:
    """Whether --spacing gives the size itself, such as 0.5um, and not a column's name."""
    return bool(re.fullmatch(r"[ x×]*[\d.][\d.,x× ]*", _split_unit(text)[0]))


def parse_spacing(column: Column) -> np.ndarray:
    """(N, 4) in mm: each cell's sizes, such as 0.5 or 3x1x1 µm, at the end of a row of NaN."""
    if _RESOLUTION.search(column.name.casefold()):
        raise ValueError(
            f"{column.source}: {column.name!r} counts pixels, but --spacing takes a pixel's size"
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


def with_stated(spacings: np.ndarray, stated: np.ndarray, source: str) -> np.ndarray:
    """`spacings` (N, D) overruled by those from `parse_spacing`.

    Sizes are for the last axes. One size is for Y and X, and for any axis that has no other.
    """
    modes, counts = spacings.shape[1], np.isfinite(stated).sum(axis=1)
    if counts.max() > modes:
        raise ValueError(f"{source} gives {counts.max()} sizes, but the images have {modes} axes")
    result = np.where(np.isnan(stated[:, -modes:]), spacings, stated[:, -modes:])
    one = counts == 1
    result[one, -2] = result[one, -1]
    if modes > 2:
        result[one, -3] = np.where(np.isnan(result[one, -3]), result[one, -1], result[one, -3])
    return result


def _split_unit(text: str) -> tuple[str, float | None]:
    """The text without its unit of length, and that unit in mm."""
    text = re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", unicodedata.normalize("NFKC", text)).casefold()
    for names, mm in _MM.items():
        rest, found = re.subn(rf"(?<![^\W\d_])(?:{names})(?![^\W\d_x])", "", text)
        if found:
            return rest, mm
    return text, None
