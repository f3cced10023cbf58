"""What a TIFF's samples mean, so that one picture gives one array however it was saved."""

from typing import Any

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG

from imtl_jax.formats.stored import (
    COLOURS,
    Refusal,
    Stored,
    check_header,
    from_inks,
    full_scale,
    upright,
    without_opaque_alpha,
)

_NOT_INTENSITIES = (PHOTOMETRIC.YCBCR, PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB, PHOTOMETRIC.ITULAB)
_PHOTOMETRIC, _ORIENTATION = 262, 274  # Tags are found much faster by code than by name.
_ALPHA = ((EXTRASAMPLE.ASSOCALPHA,), (EXTRASAMPLE.UNASSALPHA,))
_DECODED_TO_RGB = (COMPRESSION.JPEG, COMPRESSION.OJPEG, COMPRESSION.APERIO_JP2000_YCBC)


def names(page: Any) -> tuple[str, ...] | None:
    decoded = page.compression in _DECODED_TO_RGB and page.planarconfig == PLANARCONFIG.CONTIG
    if page.photometric == PHOTOMETRIC.YCBCR and decoded:
        return COLOURS
    if page.photometric in _NOT_INTENSITIES:
        raise Refusal(f"its colours are coded as {page.photometric.name}; save it as RGB")
    return COLOURS if page.photometric == PHOTOMETRIC.RGB else None


def orientation(page: Any) -> int:
    return page.tags[_ORIENTATION].value if _ORIENTATION in page.tags else 1


def has_alpha(page: Any) -> bool:
    return page.extrasamples in _ALPHA


def as_shown(stored: Stored, series: Any) -> Stored:
    """Applies a plain TIFF's palette, inks, inversion, alpha and orientation."""
    page, pixels = series.keyframe, stored.pixels
    photometric = page.photometric if _PHOTOMETRIC in page.tags else None  # Not white-is-zero.
    axis = series.axes.index("S") - series.ndim if "S" in series.axes else None
    alpha = None
    if axis is not None and has_alpha(page):
        pixels, alpha = np.split(pixels, [-1], axis)
    if photometric == PHOTOMETRIC.PALETTE:
        check_header((*pixels.shape, 3), np.uint16)
        pixels = np.take(_palette(page), pixels.view("u1") if pixels.dtype == bool else pixels, 0)
        if axis is None:
            stored = stored._replace(axes=stored.axes + "C")
        else:
            pixels = np.moveaxis(pixels.squeeze(axis - 1), -1, axis)
        stored = stored._replace(channels=COLOURS)
    elif photometric == PHOTOMETRIC.SEPARATED and axis is not None and _is_cmyk(page):
        letters = list(stored.axes)
        letters[axis] = "C"
        pixels = from_inks(pixels, axis)
        stored = stored._replace(axes="".join(letters), channels=COLOURS)
    elif photometric == PHOTOMETRIC.MINISWHITE:
        pixels = _inverted(pixels, page)
    if pixels is not stored.pixels:
        stored = stored._replace(pixels=pixels)
    if axis is not None and alpha is not None:
        stored = _with_alpha(stored, alpha, axis)
    return upright(stored, orientation(page))


def _with_alpha(stored: Stored, alpha: np.ndarray, axis: int) -> Stored:
    joined = stored._replace(pixels=np.concatenate([stored.pixels, alpha], axis))
    if stored.axes[axis] == "C" and stored.axes.count("C") == 1:
        return without_opaque_alpha(joined)
    # Planes that tifffile took for colour are a picture only if they are all, and opaque.
    return stored if stored.axes == "?YX" and (alpha == full_scale(alpha.dtype)).all() else joined


def _palette(page: Any) -> np.ndarray:  # (entries, 3)
    """A TIFF has 16 bits for each colour, into which writers stretch, shift or just put 8."""
    palette = page.colormap.T
    high, low = np.divmod(palette, 256)
    if not high.any():
        return low.astype(np.uint8)
    return high.astype(np.uint8) if not low.any() or (low == high).all() else palette


def _is_cmyk(page: Any) -> bool:
    return (
        page.samplesperpixel - len(page.extrasamples) == 4 and page.tags.valueof("InkSet", 1) == 1
    )


def _inverted(pixels: np.ndarray, page: Any) -> np.ndarray:
    # tifffile marks every boolean array as white-is-zero, but stores it unchanged.
    if pixels.dtype == bool and (page.is_shaped or page.software == "tifffile.py"):
        return pixels
    if pixels.dtype.kind in "bu":
        return pixels ^ pixels.dtype.type(2**page.bitspersample - 1)
    if pixels.dtype.kind == "i":
        return ~pixels
    if (pixels < 0).any() or (pixels > 1).any():
        raise Refusal("white is zero in it, but its black is not known; save it as black-is-zero")
    return 1 - pixels
