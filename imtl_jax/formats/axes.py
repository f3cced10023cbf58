"""From a file's own axes to the package's order: the modalities, then T, Z, Y and X."""

import functools
import math
from typing import NamedTuple

import numpy as np

from imtl_jax.formats.stored import (
    MOST_UNLABELLED_MODALITIES,
    Refusal,
    Stored,
    describe_shape,
)
from imtl_jax.notes import option

_ORDER = "CTZYX"


class AxisOrder(NamedTuple):
    """Which stored axis each axis of the image is. Those of length 1 are left out."""

    channel: int | None
    modes: tuple[int, ...]
    letters: str  # Those of the modes.

    def arrange(self, pixels: np.ndarray) -> np.ndarray:  # (M, p_1, ..., p_D)
        """Orders the stored array, or any box of it."""
        kept = self.modes if self.channel is None else (self.channel, *self.modes)
        single = [axis for axis in range(pixels.ndim) if axis not in kept]
        ordered = pixels.transpose(*kept, *single).reshape(self.shape(pixels.shape))
        return np.ascontiguousarray(ordered, pixels.dtype.newbyteorder("="))

    def shape(self, stored: tuple[int, ...]) -> tuple[int, ...]:  # (M, p_1, ..., p_D)
        count = 1 if self.channel is None else stored[self.channel]
        return (count, *(stored[axis] for axis in self.modes))

    def spacing(self, stored: Stored) -> tuple[float, ...] | None:  # (D,) in mm
        if not stored.spacing:
            return None
        sizes = []
        for axis, letter in zip(self.modes, self.letters, strict=True):
            own = stored.axes[axis]  # A length goes with its axis, whatever the user calls that.
            key = own if own in "ZYX" or letter in stored.axes else letter
            sizes.append(math.nan if letter == "T" else stored.spacing.get(key, math.nan))
        return None if all(map(math.isnan, sizes)) else tuple(sizes)

    def affine(self, stored: Stored) -> np.ndarray | None:  # (4, 4)
        """From the image's own (z, y, x) indices, with z = 0 in a plane, to RAS mm."""
        if stored.affine is None:
            return None
        own = [stored.axes[a] for a, c in zip(self.modes, self.letters, strict=True) if c != "T"]
        lengths = dict(zip(stored.axes, stored.pixels.shape, strict=True))
        flat = [letter for letter in "ZYX" if lengths.get(letter, 1) == 1]
        if sorted(flat + own) != list("XYZ"):
            return None
        return stored.affine[:, [*map("XYZ".index, flat + own), 3]]


def layout_of(stored: Stored, axes: str | None) -> AxisOrder:
    """By the user's `axes` if there are any, or else by the file's."""
    return _layout(stored.axes, tuple(stored.pixels.shape), axes)


@functools.lru_cache(maxsize=256)  # The files of a study are mostly alike.
def _layout(own: str, shape: tuple[int, ...], axes: str | None) -> AxisOrder:
    if 0 in shape:
        raise Refusal("it holds no pixels")
    long = [axis for axis, n in enumerate(shape) if n > 1]
    lengths = tuple(shape[axis] for axis in long)
    if axes is None:
        letters = _own_axes("".join(own[axis] for axis in long), lengths)
    else:
        letters = _stated_axes(axes.upper(), shape, lengths)
    where = dict(zip(letters, long, strict=True))
    modes = "".join(letter for letter in _ORDER[1:] if letter in where)
    if len(modes) < 2:
        raise Refusal("an image needs two or more spatial axes longer than 1")
    return AxisOrder(where.get("C"), tuple(where[letter] for letter in modes), modes)


def _own_axes(letters: str, shape: tuple[int, ...]) -> str:
    """The file's letters for its axes longer than 1, with the one guess that is allowed.

    A short unlabelled axis is the modalities. Where no axis is labelled, it must also be the
    first and the shortest, as in this package's own layout.
    """
    if "*" in letters:
        raise _ambiguous(letters.replace("*", "?"), shape)
    if set(letters) == {"?"} and len(shape) <= len(_ORDER):
        if len(shape) <= 2:
            return "YX"[: len(shape)]
        if shape[0] < min(shape[1:]):
            letters = "?" + _ORDER[1 - len(shape) :]
    lone = letters.count("?") == 1 and "C" not in letters
    if lone and shape[letters.index("?")] <= MOST_UNLABELLED_MODALITIES:
        letters = letters.replace("?", "C")
    if "?" in letters or len(set(letters)) < len(letters):
        raise _ambiguous(letters, shape)
    return letters


def _ambiguous(letters: str, shape: tuple[int, ...]) -> Refusal:
    example = _likely_axes(letters, shape)
    return Refusal(
        f"its axes of {describe_shape(shape)} are ambiguous; state them as in "
        f"{option('axes', example)}, where C is the modalities and "
        "T, Z, Y, X are time and space"
    )


def _likely_axes(letters: str, shape: tuple[int, ...]) -> str:
    likely = list(letters)
    if "?" in letters and "C" not in letters:
        length, axis = min((n, i) for i, n in enumerate(shape) if letters[i] == "?")
        if length <= MOST_UNLABELLED_MODALITIES and length < max(shape):
            likely[axis] = "C"
    unused = [letter for letter in _ORDER if letter not in likely]
    return "".join(unused.pop() if c == "?" and unused else c for c in reversed(likely))[::-1]


def _stated_axes(axes: str, shape: tuple[int, ...], lengths: tuple[int, ...]) -> str:
    if not set(axes) <= set(_ORDER) or len(set(axes)) < len(axes):
        raise Refusal(f"the axes {axes!r} must be letters of {_ORDER}, each used at most once")
    if len(axes) == len(shape):
        return "".join(letter for letter, n in zip(axes, shape, strict=True) if n > 1)
    if len(axes) != len(lengths):
        raise Refusal(
            f"the axes {axes!r} do not fit its {len(lengths)} axes, {describe_shape(lengths)}"
        )
    return axes
