"""What every reader gives, and the checks they share."""

import contextlib
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from imtl_jax.notes import option

MAX_IMAGE_BYTES = 2 * 2**30
MOST_UNLABELLED_MODALITIES = 16
COLOURS = ("red", "green", "blue")
_FLIPS = {2: "X", 3: "YX", 4: "Y", 6: "X", 7: "YX", 8: "Y"}  # By orientation, after any swap.


class Stored(NamedTuple):
    """An array as its file holds it."""

    pixels: Any  # From `levels`, it stays on disk: a shape, a dtype, and an array for slices.
    axes: str  # A letter an axis: C, T, Z, Y, X; ? where the file does not say; * never to guess.
    channels: tuple[str, ...] | None = None
    spacing: Mapping[str, float] = MappingProxyType({})  # In mm, for those of Z, Y and X known.
    affine: np.ndarray | None = None  # (4, 4) from (x, y, z) indices to RAS mm.


class Refusal(ValueError):
    """A cause that is already in the user's words, unlike a decoder's own errors."""


@contextlib.contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turns whatever a decoder raises on a bad file into an error that names the file."""
    try:
        yield
    except Refusal as error:
        raise ValueError(f"{path}: {error}") from None
    except Exception as error:  # Decoders raise anything from zlib.error to KeyError.
        if isinstance(error, FileNotFoundError | PermissionError | IsADirectoryError):
            raise type(error)(f"cannot read {path}: {error.strerror or error}") from None
        if isinstance(error, ImportError):  # imagecodecs defers it until a codec is called.
            raise ValueError(f"{path}: {no_decoder(str(error))}") from error
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise ValueError(f"{path}: the file is damaged or cut short ({cause})") from error


def damaged(cause: str) -> Refusal:
    return Refusal(f"the file is damaged or cut short ({cause})")


def no_decoder(compression: str) -> Refusal:
    return Refusal(f"there is no decoder for its compression ({compression}); save it uncompressed")


def whole(stored: Stored) -> Stored:
    """Reads pixels that have stayed on disk."""
    check_header(stored.pixels.shape, stored.pixels.dtype)
    return stored._replace(pixels=stored.pixels[tuple(slice(0, n) for n in stored.pixels.shape)])


def join_channels(stored: Stored) -> Stored:
    """Where channels have colour samples or wavelengths, each of them is a modality."""
    pixels, axes = stored.pixels, stored.axes
    if axes.count("C") < 2:
        return stored
    where = [axis for axis, letter in enumerate(axes) if letter == "C"]
    pixels = np.moveaxis(pixels, where, range(len(where)))
    pixels = pixels.reshape(-1, *pixels.shape[len(where) :])
    return stored._replace(pixels=pixels, axes="C" + axes.replace("C", ""))


def from_inks(pixels: np.ndarray, axis: int) -> np.ndarray:
    """Red, green and blue for cyan, magenta, yellow and black. Later samples are kept."""
    inks, black, rest = np.split(pixels, [3, 4], axis)
    top = full_scale(pixels.dtype)
    colours = (top - inks) * (1 - black / top)
    colours = colours if pixels.dtype.kind == "f" else np.rint(colours)
    return np.concatenate([colours.astype(pixels.dtype), rest], axis)


def full_scale(dtype: np.dtype) -> int:
    return np.iinfo(dtype).max if dtype.kind in "ui" else 1


def check_header(shape: Sequence[int], dtype: DTypeLike) -> None:
    """Refuses an array that is too large or not of real numbers, before it is read."""
    dtype = np.dtype(dtype)
    check_real(dtype)
    size = math.prod(map(int, shape)) * dtype.itemsize
    if size > MAX_IMAGE_BYTES:
        raise Refusal(
            f"its header claims {describe_shape(shape)} values of {dtype.name}, "
            f"{size / 2**30:,.1f} GiB; the limit is {MAX_IMAGE_BYTES >> 30} GiB"
        )


def check_real(dtype: np.dtype) -> None:
    if dtype.kind not in "buif":
        raise Refusal(f"it holds values of type {dtype}, not real numbers")


def without_opaque_alpha(stored: Stored) -> Stored:
    """The last channel is alpha. It may hold a measurement, but mere opacity is dropped."""
    pixels, axes, names = stored[:3]
    others, alpha = np.split(pixels, [-1], axes.index("C"))
    if (alpha == full_scale(alpha.dtype)).all():
        return stored._replace(pixels=others)
    return stored._replace(channels=(*(names or ["grey"]), "alpha"))


def upright(stored: Stored, orientation: int) -> Stored:
    """Turns a picture by its TIFF or EXIF orientation, which means nothing outside 1 to 8."""
    pixels, axes, spacing = stored.pixels, stored.axes, stored.spacing
    if orientation not in range(2, 9) or "YX" not in axes:
        return stored
    if orientation > 4:
        pixels = pixels.swapaxes(axes.index("Y"), axes.index("X"))
        spacing = {{"X": "Y", "Y": "X"}.get(axis, axis): size for axis, size in spacing.items()}
    pixels = np.flip(pixels, tuple(map(axes.index, _FLIPS.get(orientation, ""))))
    return stored._replace(pixels=pixels, spacing=spacing)


def choose_series(count: int, series: int | None, what: str = "separate images") -> int:
    """The series asked for, or else the only one."""
    if not count:
        raise Refusal("it holds no image")
    if series is None and count > 1:
        raise Refusal(
            f"it holds {count} {what}; choose one by ending its path in #0 to #{count - 1} "
            "(in Python, series=0)"
        )
    if series is not None and series not in range(count):
        has = "one image, #0" if count == 1 else f"{count} {what}, #0 to #{count - 1}"
        raise Refusal(f"it has no series {series!r}: it holds {has}")
    return int(series or 0)


def choose_variable(shapes: Mapping[str, Sequence[int]], variable: str | None) -> str:
    """The variable asked for, or else the only one with two or more dimensions."""
    if variable is not None:
        if variable not in shapes:
            raise Refusal(f"it has no numeric array {variable!r}, only {', '.join(shapes)}")
        return variable
    images = [name for name, shape in shapes.items() if sum(n > 1 for n in shape) >= 2]
    if not images:
        raise Refusal("it holds no numeric array of two or more dimensions")
    if len(images) > 1:
        raise Refusal(
            f"it holds several arrays ({', '.join(images)}); "
            f"choose one with {option('variable', images[0])}"
        )
    return images[0]


def describe_shape(shape: Sequence[int]) -> str:
    return "x".join(map(str, shape))


def spans(side: slice, length: int) -> list[tuple[int, slice, slice]]:
    """For each tile along an axis: its number, and the overlap in it and in `side`."""
    found = []
    for n in range(side.start // length, -(-side.stop // length)):
        low, high = max(side.start, n * length), min(side.stop, (n + 1) * length)
        inside = slice(low - n * length, high - n * length)
        found.append((n, inside, slice(low - side.start, high - side.start)))
    return found
