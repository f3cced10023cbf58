"""From a DICOM file's stored numbers to its values: colours, or greys in their real unit."""

from collections.abc import Sequence

import imagecodecs
import numpy as np
from pydicom import Dataset, encaps, pixels, uid

from imtl_jax.formats.dicom_frames import Frame, field
from imtl_jax.formats.stored import damaged, no_decoder

# Usual in hospitals, but pydicom's own decoders for them are further installs, some under the GPL.
_CODECS = {
    uid.JPEGLossless: "jpeg8_decode",
    uid.JPEGLosslessSV1: "jpeg8_decode",
    uid.JPEGLSLossless: "jpegls_decode",
    uid.JPEGLSNearLossless: "jpegls_decode",
    uid.HTJ2K: "jpeg2k_decode",
    uid.HTJ2KLossless: "jpeg2k_decode",
    uid.HTJ2KLosslessRPCL: "jpeg2k_decode",
}
_GREY_CODECS = _CODECS | {uid.JPEGExtended12Bit: "jpeg8_decode"}
_COLOUR_CODECS = _CODECS | dict.fromkeys([uid.JPEG2000, uid.JPEG2000Lossless], "jpeg2k_decode")
_PALETTE = "PALETTE COLOR"


def frame_shape(dataset: Dataset) -> tuple[int, int, int]:  # Y, X, C
    palette = dataset.PhotometricInterpretation == _PALETTE
    return dataset.Rows, dataset.Columns, 3 if palette else dataset.SamplesPerPixel


def value_type(datasets: Sequence[Dataset], frames: Sequence[Frame]) -> np.dtype:
    """The stored type if nothing is rescaled, and otherwise one that holds every value."""
    dtype = np.result_type(*set(map(_decoded_type, datasets)))
    rescales = {(frame.slope, frame.intercept) for frame in frames}
    if rescales == {(1, 0)}:
        return dtype
    top = 256**dtype.itemsize
    exact = all(a % 1 == b % 1 == 0 and abs(a) * top + abs(b) < 2**24 for a, b in rescales)
    return np.dtype(np.float32 if exact else np.float64)


def _decoded_type(dataset: Dataset) -> str:
    if dataset.PhotometricInterpretation == _PALETTE:
        return f"u{dataset.RedPaletteColorLookupTableDescriptor[2] // 8}"
    if field(dataset, "ModalityLUTSequence"):
        return "u2"
    kind = "ui"[dataset.PixelRepresentation] if "PixelData" in dataset else "f"
    return f"{kind}{max(dataset.BitsAllocated // 8, 1)}"


def decode(dataset: Dataset, count: int) -> np.ndarray:  # (count, Y, X, C)
    """Colours come as red, green and blue, and greys so that high values are bright."""
    values, shown = _stored_values(dataset, count), dataset.PhotometricInterpretation
    if shown == _PALETTE:
        values = pixels.apply_color_lut(values, dataset)[..., :3]
    elif shown == "MONOCHROME1" and values.dtype.kind in "ui":
        values = ~values if values.dtype.kind == "i" else 2**dataset.BitsStored - 1 - values
    if field(dataset, "ModalityLUTSequence"):
        values = pixels.apply_modality_lut(values, dataset)
    return values.reshape(count, *frame_shape(dataset))


def rescale(values: np.ndarray, frame: Frame, out: np.ndarray) -> None:  # (Y, X, C)
    out[...] = values
    if frame.slope != 1:
        out *= frame.slope
    if frame.intercept:
        out += frame.intercept


def _stored_values(dataset: Dataset, count: int) -> np.ndarray:
    syntax = dataset.file_meta.TransferSyntaxUID
    if codec := (_COLOUR_CODECS if dataset.SamplesPerPixel > 1 else _GREY_CODECS).get(syntax):
        values = _decode_frames(dataset, count, codec)
        coded = dataset.PhotometricInterpretation.startswith("YBR_FULL")
        return pixels.convert_color_space(values, "YBR_FULL", "RGB") if coded else values
    try:
        available = pixels.get_decoder(syntax).is_available
    except NotImplementedError:
        available = False
    if not available:
        raise no_decoder(syntax.name if syntax.keyword else "a private transfer syntax")
    return pixels.pixel_array(dataset)


def _decode_frames(dataset: Dataset, count: int, codec: str) -> np.ndarray:  # (count, Y, X, [C])
    planes, options = [], {}
    if codec == "jpeg8_decode" and dataset.SamplesPerPixel > 1:  # So that it converts nothing.
        options = {"colorspace": "rgb", "outcolorspace": "rgb"}
    for frame in encaps.generate_frames(dataset.PixelData, number_of_frames=count):
        if frame.rfind(b"\xff\xd9") < 0:  # These decoders make up what is missing.
            raise damaged("a compressed frame has no end mark")
        planes.append(getattr(imagecodecs, codec)(frame, **options))
        if planes[-1].shape[:2] != (dataset.Rows, dataset.Columns):  # A plane for each colour.
            planes[-1] = np.moveaxis(planes[-1], 0, -1).reshape(frame_shape(dataset), copy=False)
    size = dataset.BitsAllocated // 8
    unused = 8 * size - dataset.BitsStored
    values = np.stack(planes).astype(f"u{size}") << unused
    return values.view(f"{'ui'[dataset.PixelRepresentation]}{size}") >> unused  # Spreads the sign.
