"""How large pixels are and where they lie, in millimetres."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from imtl_jax.formats.stored import Refusal, Stored

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])

_UNITS = {
    1e-9: "pm picometer",
    1e-7: "å a angstrom",
    1e-6: "nm nanometer",
    1e-3: "um μm micron micrometer mpp",
    1.0: "mm millimeter",
    10.0: "cm centimeter",
    25.4: "in inch inche",
    1e3: "m meter",
}
MILLIMETRES = {name: size for size, names in _UNITS.items() for name in names.split()}
_SCREEN_DPI = (1, 2.54, 72, 96, 120, 144, 192)
_PLACEHOLDERS = (1.0, 1e-3)  # What programs write when they know nothing: 1 mm, or 1 µm.


def millimetres(lengths: Mapping[str, Any], unit: str | None) -> dict[str, float]:
    """Those of a header's `lengths` that are usable, from `unit` to mm."""
    name = str(unit).replace("\\u00B5", "µ").strip().casefold().replace("metre", "meter")
    factor = MILLIMETRES.get(name.removesuffix("s"), math.nan)
    sizes = {axis: abs(_number(length)) * factor for axis, length in lengths.items()}
    return {axis: size for axis, size in sizes.items() if 0 < size < math.inf}


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan


def from_dpi(x: float, y: float) -> dict[str, float]:
    """Nothing for a screen's resolution, which says nothing about the specimen."""
    if not (x > 0 and y > 0) or any(abs(x - dpi) < 0.015 * dpi for dpi in _SCREEN_DPI):
        return {}
    return millimetres({"X": 1 / x, "Y": 1 / y}, "inch")


def is_placeholder(stored: Stored, spacing: tuple[float, ...]) -> bool:
    """Whether every known length is exactly 1, with no place in a scanner to vouch for it."""
    known = [size for size in spacing if not math.isnan(size)]
    ones = any(all(math.isclose(s, one, rel_tol=1e-6) for s in known) for one in _PLACEHOLDERS)
    if not ones or stored.affine is None:
        return ones
    # The origin of a made-up affine is a corner of the image, however that has been flipped since.
    origin = np.linalg.lstsq(stored.affine[:3, :3], -stored.affine[:3, 3])[0]
    last = [stored.pixels.shape[stored.axes.index(a)] - 1 if a in stored.axes else 0 for a in "XYZ"]
    return bool((np.isclose(origin, 0, atol=1e-3) | np.isclose(origin, last, atol=1e-3)).all())


def placed(stored: Stored, affine: np.ndarray) -> Stored:
    """Gives an image its `affine` (4, 4), from (x, y, z) indices to RAS mm, and that spacing."""
    sizes = dict(zip("XYZ", np.linalg.norm(affine[:3, :3], axis=0), strict=True))
    return stored._replace(spacing=millimetres(sizes, "mm"), affine=affine)


def turned_to_ras(stored: Stored, affine: np.ndarray) -> Stored:
    """`placed`, after flipping and swapping X, Y and Z to the nearest RAS+ orientation."""
    with np.errstate(all="ignore"):
        directions = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    axes, turned = [stored.axes.index(letter) for letter in "XYZ"], affine.copy()
    order, steps = list(range(len(stored.axes))), [slice(None)] * len(stored.axes)
    for old, (new, sign) in enumerate(_nearest_axes(tuple(directions.flat))):
        order[axes[new]], steps[axes[new]] = axes[old], slice(None, None, sign)
        turned[:, new] = sign * affine[:, old]
        if sign < 0:
            turned[:, 3] += (stored.pixels.shape[axes[old]] - 1) * affine[:, old]
    turned[~np.isfinite(turned)] = 0  # An origin that is not known.
    return placed(stored._replace(pixels=stored.pixels.transpose(order)[*steps]), turned)


@functools.lru_cache(maxsize=64)  # The scans of a study mostly share their directions.
def _nearest_axes(directions: tuple[float, ...]) -> list[list[int]]:
    """For each stored axis, the nearest of R, A and S, and whether it runs that way (1) or back."""
    from nibabel import affines, orientations

    if np.isfinite(directions).all():
        turn = orientations.io_orientation(affines.from_matvec(np.reshape(directions, (3, 3))))
        if not np.isnan(turn).any():
            return turn.astype(int).tolist()
    raise Refusal("its affine is singular or not finite, so its orientation is unknown")


def turned_if_volume(stored: Stored, affine: np.ndarray) -> Stored:
    """A lone plane stays as viewers show it, so that a mask drawn on its picture still fits."""
    lengths = dict(zip(stored.axes, stored.pixels.shape, strict=True))
    volume = all(lengths.get(letter, 1) > 1 for letter in "XYZ")
    return (turned_to_ras if volume else placed)(stored, affine)
