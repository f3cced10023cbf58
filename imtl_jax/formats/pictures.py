"""PNG, JPEG, BMP, GIF, WebP and Netpbm, turned by their EXIF orientation as a viewer would."""

import io
import re
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import ExifTags, Image, JpegImagePlugin, PngImagePlugin

from imtl_jax.formats.geometry import from_dpi
from imtl_jax.formats.stored import (
    COLOURS,
    Refusal,
    Stored,
    check_header,
    damaged,
    upright,
    without_opaque_alpha,
)

_PNG_DEPTH_OFFSET = 24
_PNG_NOTES = (b"tEXt", b"zTXt", b"iTXt", b"iCCP")
_LONGEST_NOTE = 1000  # Deflate cannot grow it past the 1 MiB at which Pillow gives up.
_MOST_PRINT_DPI = 1000
_OTHER_FORMATS = ("BMP", "GIF", "WEBP", "PPM")
_PPM_PEAK = re.compile(rb"P[36](?:(?:\s|#[^\n]*\n)+(\d+)){3}")


def read(path: Path, variable: str | None) -> Stored:
    encoded = path.read_bytes()
    if encoded.startswith(b"\x89PNG"):
        return _read_png(encoded)
    return _read_jpeg(encoded) if encoded.startswith(b"\xff\xd8") else _read_other(encoded)


def _read_png(encoded: bytes) -> Stored:
    """Pillow checks the file; libpng decodes it, because Pillow cuts 16-bit colour to 8."""
    try:
        picture = PngImagePlugin.PngImageFile(io.BytesIO(encoded))
    except ValueError:
        encoded = _without_long_notes(encoded)
        picture = PngImagePlugin.PngImageFile(io.BytesIO(encoded))
    with picture:
        if picture.n_frames > 1:
            raise Refusal("it is an animated PNG; save the stack as a TIFF")
        bands = 4 if picture.mode == "P" else len(picture.getbands())
        dtype = np.uint16 if encoded[_PNG_DEPTH_OFFSET] == 16 else np.uint8
        check_header((picture.height, picture.width, bands), dtype)
        exif = Image.Image.getexif(picture)  # A PNG's own method would decode its pixels first.
        picture.verify()
    pixels = np.atleast_3d(imagecodecs.png_decode(encoded))
    names = COLOURS if pixels.shape[2] > 2 else None
    stored = Stored(pixels, "YXC", names, from_dpi(*picture.info.get("dpi", (0, 0))))
    if "A" in picture.mode or (picture.mode == "P" and pixels.shape[2] == 4):
        stored = without_opaque_alpha(stored)
    else:  # One colour marked as transparent adds nothing to the colours themselves.
        stored = stored._replace(pixels=pixels[..., : 3 if names else 1])
    return upright(stored, exif.get(ExifTags.Base.Orientation, 1))


def _without_long_notes(encoded: bytes) -> bytes:
    kept, start = [encoded[:8]], 8
    while start < len(encoded):
        length = int.from_bytes(encoded[start : start + 4])
        if length <= _LONGEST_NOTE or encoded[start + 4 : start + 8] not in _PNG_NOTES:
            kept.append(encoded[start : start + length + 12])
        start += length + 12
    return b"".join(kept)


def _read_jpeg(encoded: bytes) -> Stored:
    file = io.BytesIO(encoded)
    with JpegImagePlugin.JpegImageFile(file) as picture:
        check_header((picture.height, picture.width, len(picture.getbands())), np.uint8)
        # The decoder takes filler for pixels. A thumbnail's end mark lies before this point.
        if encoded[-1] in b"\0\xff" and encoded.find(b"\xff\xd9", file.tell()) < 0:
            raise damaged("it ends in filler, with no end mark")
        exif, dpi = picture.getexif(), picture.info.get("dpi", (0, 0))
        for_print = ExifTags.Base.Make in exif and dpi[0] < _MOST_PRINT_DPI  # As cameras write.
        spacing = {} if for_print else from_dpi(*map(float, dpi))
        if picture.mode == "L":
            stored = Stored(np.array(picture), "YX", None, spacing)
        else:
            stored = Stored(np.array(picture.convert("RGB")), "YXC", COLOURS, spacing)
        return upright(stored, exif.get(ExifTags.Base.Orientation, 1))


def _read_other(encoded: bytes) -> Stored:
    if (peak := _PPM_PEAK.match(encoded)) and int(peak[1]) > 255:  # Pillow would cut it to 8.
        raise Refusal("it is a PPM of more than 8 bits; save it as a PNG or a TIFF")
    try:
        picture = Image.open(io.BytesIO(encoded), formats=_OTHER_FORMATS)
    except Image.DecompressionBombError:
        raise Refusal("its header claims too many pixels; save it as a TIFF") from None
    with picture:
        check_header((picture.height, picture.width, 4), np.uint8)
        if getattr(picture, "is_animated", False):
            raise Refusal("it is animated; save the stack as a TIFF")
        spacing = from_dpi(*picture.info.get("dpi", (0, 0)))
        if picture.mode in ("1", "L"):
            stored = Stored(np.array(picture.convert("L")), "YX", None, spacing)
        elif picture.mode in ("I", "F"):
            stored = Stored(np.array(picture, "u2" if picture.mode == "I" else "f4"), "YX")
        else:
            pixels = np.array(picture.convert("RGBA"))
            stored = without_opaque_alpha(Stored(pixels, "YXC", COLOURS, spacing))
        return upright(stored, picture.getexif().get(ExifTags.Base.Orientation, 1))
