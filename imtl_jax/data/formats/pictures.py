"""PNG and JPEG."""

from pathlib import Path

import imagecodecs
import numpy as np
from PIL import ExifTags, Image, JpegImagePlugin, PngImagePlugin

from imtl_jax.data.formats.stored import (
    COLOURS,
    Refusal,
    Stored,
    check_header,
    upright,
    without_opaque_alpha,
)

_PNG_DEPTH_OFFSET = 24


def read_png(path: Path) -> Stored:
    """Pillow checks the file; libpng decodes it, because Pillow cuts 16-bit colour to 8."""
    with PngImagePlugin.PngImageFile(path) as picture:
        if picture.n_frames > 1:
            raise Refusal("it is an animated PNG; save the stack as a TIFF")
        encoded = path.read_bytes()
        bands = 4 if picture.mode == "P" else len(picture.getbands())
        dtype = np.uint16 if encoded[_PNG_DEPTH_OFFSET] == 16 else np.uint8
        check_header((picture.height, picture.width, bands), dtype)
        orientation = _orientation(picture)
        picture.verify()
        has_alpha = "A" in picture.mode
    pixels = np.atleast_3d(imagecodecs.png_decode(encoded))
    names = COLOURS if pixels.shape[2] > 2 else None
    if has_alpha:
        return upright(without_opaque_alpha(Stored(pixels, "YXC", names)), orientation)
    return upright(Stored(pixels[..., : 3 if names else 1], "YXC", names), orientation)


def read_jpeg(path: Path) -> Stored:
    """The picture as a viewer shows it, turned by its EXIF orientation."""
    with JpegImagePlugin.JpegImageFile(path) as picture:
        check_header((picture.height, picture.width, len(picture.getbands())), np.uint8)
        if picture.mode == "L":
            stored = Stored(np.array(picture), "YX")
        else:
            stored = Stored(np.array(picture.convert("RGB")), "YXC", COLOURS)
        return upright(stored, _orientation(picture))


def _orientation(picture: Image.Image) -> int:
    """From the header alone: a PNG's own `getexif` would decode all its pixels first."""
    return Image.Image.getexif(picture).get(ExifTags.Base.Orientation, 1)
