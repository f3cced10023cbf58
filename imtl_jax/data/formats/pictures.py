"""PNG and JPEG."""

from pathlib import Path

import imagecodecs
import numpy as np
from PIL import ImageOps, JpegImagePlugin, PngImagePlugin

from imtl_jax.data.formats.stored import COLOURS, Refusal, Stored, check_header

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
        picture.verify()
        has_alpha = "A" in picture.mode
    pixels = np.atleast_3d(imagecodecs.png_decode(encoded))
    names = COLOURS if pixels.shape[2] > 2 else ("grey",)
    # A fourth measurement is sometimes kept in the alpha channel. Mere opacity is dropped.
    if has_alpha and pixels[..., -1].min() < np.iinfo(pixels.dtype).max:
        return Stored(pixels, "YXC", (*names, "alpha"))
    return Stored(pixels[..., : len(names)], "YXC", COLOURS if names == COLOURS else None)


def read_jpeg(path: Path) -> Stored:
    """The picture as a viewer shows it, turned by its EXIF orientation."""
    with JpegImagePlugin.JpegImageFile(path) as picture:
        check_header((picture.height, picture.width, len(picture.getbands())), np.uint8)
        upright = ImageOps.exif_transpose(picture)
    if upright.mode == "L":
        return Stored(np.array(upright), "YX")
    return Stored(np.array(upright.convert("RGB")), "YXC", COLOURS)
