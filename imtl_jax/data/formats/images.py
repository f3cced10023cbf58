"""From an image file of any supported format to an array (M, p_1, ..., p_D)."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from imtl_jax.data.formats import npy, tiff
from imtl_jax.data.formats.stored import (
    MOST_UNLABELLED_MODALITIES,
    Refusal,
    Stored,
    describe_shape,
    naming,
)

SUFFIXES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".nii", ".nii.gz", ".mat", ".npy", ".npz")

_ORDER = "CTZYX"
_GZIP = b"\x1f\x8b"


class Image(NamedTuple):
    pixels: np.ndarray  # (M, p_1, ..., p_D)
    modalities: tuple[str, ...] | None  # None where the file does not name its channels


def read_image(
    path: str | os.PathLike[str], *, axes: str | None = None, variable: str | None = None
) -> np.ndarray:
    """Reads a TIFF, PNG, JPEG, NIfTI, MATLAB, .npy or .npz file, at its full bit depth.

    Args:
        path: The file. It may hold up to 2 GiB of decoded pixels.
        axes: A letter for each stored axis, such as "ZCYX", in place of what the file says:
            C for the modalities, and T, Z, Y, X for the modes. Axes of length 1 need none.
        variable: Which array to take from a MATLAB or .npz file that holds several.

    Returns:
        (M, p_1, ..., p_D): the modalities, then whichever of T, Z, Y, X are longer than 1.

    Raises:
        ValueError: The file is damaged, too large or ambiguous. The message names it.
        OSError: The file cannot be opened.
    """
    return read_named_image(path, axes=axes, variable=variable).pixels


def read_named_image(
    path: str | os.PathLike[str], *, axes: str | None = None, variable: str | None = None
) -> Image:
    """`read_image`, with the names that the file gives its channels."""
    path = Path(path)
    with naming(path):
        stored = _decode(path, variable)
        if stored.pixels.size == 0:
            raise Refusal("it holds no pixels")
        letters = _own_axes(stored) if axes is None else _stated_axes(stored, axes.upper())
        pixels = _arrange(stored.pixels.squeeze(), letters)
    names = stored.channels
    if names is not None and not len(set(names)) == len(names) == len(pixels):
        names = None
    return Image(pixels, names)


def is_image_name(name: str) -> bool:
    return name.lower().endswith(SUFFIXES)


def _decode(path: Path, variable: str | None) -> Stored:
    """Chooses the reader by content, as suffixes lie. Slow imports wait until they are needed."""
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        return tiff.read_tiff(path)
    if start.startswith(b"\x93NUMPY"):
        return npy.read_npy(path)
    if start.startswith(b"PK"):
        return npy.read_npz(path, variable)
    if start.startswith((b"\x89PNG", b"\xff\xd8\xff")):
        from imtl_jax.data.formats import pictures

        return pictures.read_png(path) if b"PNG" in start else pictures.read_jpeg(path)
    if not start:
        raise Refusal("the file is empty")
    if start.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
        from imtl_jax.data.formats import matlab

        return matlab.read_matlab(path, variable)
    if path.name.lower().endswith((".nii", ".nii.gz")):
        from imtl_jax.data.formats import nifti

        return nifti.read_nifti(path, compressed=start.startswith(_GZIP))
    if path.name.lower().endswith((".hdr", ".img", ".img.gz")):
        raise Refusal(".hdr and .img pairs are not read; save the scan as one .nii file")
    raise Refusal("it is not a TIFF, PNG, JPEG, NIfTI, MATLAB, .npy or .npz file")


def _own_axes(stored: Stored) -> str:
    """The file's letters for its axes longer than 1, with the one guess that is allowed.

    A short unlabelled axis is the modalities. Where no axis is labelled, it must also be the
    first and the shortest, as in this package's own layout.
    """
    shape = stored.pixels.squeeze().shape
    letters = _without_single_axes(stored.axes, stored.pixels.shape)
    if set(letters) == {"?"} and len(shape) <= len(_ORDER):
        if len(shape) <= 2:
            return "YX"[: len(shape)]
        if shape[0] < min(shape[1:]):
            letters = "?" + _ORDER[1 - len(shape) :]
    lone = letters.count("?") == 1 and "C" not in letters
    if lone and shape[letters.index("?")] <= MOST_UNLABELLED_MODALITIES:
        letters = letters.replace("?", "C")
    if "?" in letters or len(set(letters)) < len(letters):
        example = _likely_axes(letters, shape)
        raise Refusal(
            f"its axes of {describe_shape(shape)} are ambiguous; state them with a flag such as "
            f"--axes {example} (in Python, axes={example!r}), where C is the modalities and "
            "T, Z, Y, X are time and space"
        )
    return letters


def _likely_axes(letters: str, shape: tuple[int, ...]) -> str:
    likely = list(letters)
    if "?" in letters and "C" not in letters:
        length, axis = min((n, i) for i, n in enumerate(shape) if letters[i] == "?")
        if length <= MOST_UNLABELLED_MODALITIES and length < max(shape):
            likely[axis] = "C"
    unused = [letter for letter in _ORDER if letter not in likely]
    return "".join(unused.pop() if c == "?" and unused else c for c in reversed(likely))[::-1]


def _stated_axes(stored: Stored, axes: str) -> str:
    if not set(axes) <= set(_ORDER) or len(set(axes)) < len(axes):
        raise Refusal(f"the axes {axes!r} must be letters of {_ORDER}, each used at most once")
    shape = stored.pixels.squeeze().shape
    if len(axes) == stored.pixels.ndim:
        return _without_single_axes(axes, stored.pixels.shape)
    if len(axes) != len(shape):
        raise Refusal(
            f"the axes {axes!r} do not fit its {len(shape)} axes, {describe_shape(shape)}"
        )
    return axes


def _without_single_axes(letters: str, shape: tuple[int, ...]) -> str:
    return "".join(letter for letter, n in zip(letters, shape, strict=True) if n > 1)


def _arrange(pixels: np.ndarray, letters: str) -> np.ndarray:  # (M, p_1, ..., p_D)
    if "C" not in letters:
        pixels, letters = pixels[None], "C" + letters
    if len(letters) < 3:
        raise Refusal("an image needs two or more spatial axes longer than 1")
    ordered = pixels.transpose([letters.index(letter) for letter in _ORDER if letter in letters])
    return np.ascontiguousarray(ordered, pixels.dtype.newbyteorder("="))
