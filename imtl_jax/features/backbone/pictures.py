"""Turns a subject into the colour pictures that a network takes.

Each three modalities in turn make a picture. A volume makes one for each pair of its axes, of the
brightest values along the rest.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from imtl_jax.compiler.program import program

COLOURS = 3
MOST_PATCHES = 64  # Along the side of a long, thin picture.
_PATCHES = 16  # Along a square picture's side, which is then DINOv2's usual 224 pixels.
_FEWEST_PIXELS = 2  # Along a patch's side: a tiny image gains nothing from more patches.
_LIMITS = (-1.0, 2.0)  # Black is 0 and white is 1. What is rare and brighter should stay brighter.


class Plane(NamedTuple):
    """One view of the images."""

    axes: tuple[int, int]  # Of the spatial axes, the two that it keeps.
    grid: tuple[int, int]  # Rows and columns of patches.


class Range(NamedTuple):
    """Each modality's values that are shown as black and as white."""

    black: np.ndarray  # (M,)
    white: np.ndarray  # (M,)


def views(shape: tuple[int, ...], spacing: tuple[float, ...] | None) -> tuple[Plane, ...]:
    """Every pair of axes, cut into at most about 16 x 16 patches that are square in the world."""
    found = []
    for a, b in itertools.combinations(range(len(shape)), 2):
        stretch = 1.0 if spacing is None else np.nan_to_num(spacing[a] / spacing[b], nan=1.0)
        tall = math.sqrt(stretch * shape[a] / shape[b])
        side = min(_PATCHES, math.sqrt(shape[a] * shape[b]) / _FEWEST_PIXELS)
        rows, columns = (min(max(round(n), 1), MOST_PATCHES) for n in (side * tall, side / tall))
        found.append(Plane((a, b), (rows, columns)))
    return tuple(found)


@program(options=False)
def extremes(images: jax.Array, observed: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    """Each subject's least and greatest values `(n, M)`; infinite where it has none."""
    seen, space = _everywhere(observed, images.shape), tuple(range(2, images.ndim))
    return jnp.where(seen, images, jnp.inf).min(space), jnp.where(seen, images, -jnp.inf).max(space)


def usual_range(least: np.ndarray, greatest: np.ndarray) -> Range:
    """A round range that holds three quarters of the subjects' `extremes` `(N, M)`.

    It is round so that the folds of a study agree on it, and so show the network the same pictures.
    """
    ends = []
    for lows, highs in zip(least.T.astype(float), greatest.T.astype(float), strict=True):
        if not (there := np.isfinite(lows)).any():
            ends.append((0.0, 1.0))
            continue
        low, high = np.quantile(lows[there], 0.25), np.quantile(highs[there], 0.75)
        if -high / 8 <= low <= high * 7 / 8:  # Zero is a fair black.
            ends.append((0.0, 255.0 if 32 < high < 256 else _power_of_two(high)))
        else:
            step = _power_of_two(high - low or abs(high)) / 8
            black = low // step * step
            ends.append((black, black + _power_of_two(high - black or step)))
    return Range(*np.array(ends, np.float32).T)


@program(static_argnames="view", options=False)
def pictures(
    shown: Range, image: jax.Array, observed: jax.Array | None, view: Plane
) -> tuple[jax.Array, jax.Array]:
    """One subject's pictures of one view, from its image `(M, p_1, ..., p_D)` and its mask.

    A hole is painted with its modality's mean, and a spare colour with the mean of the others.

    Returns:
        The pictures `(P, 3, height, width)`, and the share `(P, rows * columns)` of each patch that
        was observed. That is 0 throughout a picture that lacks one of its modalities.
    """
    seen = _everywhere(observed, image.shape)
    rest = tuple(1 + axis for axis in range(image.ndim - 1) if axis not in view.axes)
    planes, seen = jnp.where(seen, image, -jnp.inf).max(rest), seen.any(rest)
    black, white = (end[:, None, None] for end in shown)
    planes = jnp.where(seen, jnp.clip((planes - black) / (white - black), *_LIMITS), 0)
    counts = seen.sum((1, 2), keepdims=True)
    planes = jnp.where(seen, planes, planes.sum((1, 2), keepdims=True) / jnp.maximum(counts, 1))
    painted, shares = [], []
    for start in range(0, len(image), COLOURS):
        own = slice(start, start + COLOURS)
        spare = [planes[own].mean(0, keepdims=True)] * (COLOURS - len(planes[own]))
        painted.append(jnp.concatenate([planes[own], *spare]))
        holes = jax.image.resize(1 - seen[own].mean(0, jnp.float32), view.grid, "linear").ravel()
        shares.append(jnp.where(counts[own].all(), jnp.maximum(1 - holes, 0), 0))
    return jnp.stack(painted), jnp.stack(shares)


@program(static_argnames=("view", "shape"), options=False)
def spread_over(
    amounts: jax.Array, observed: jax.Array | None, view: Plane, shape: tuple[int, ...]
) -> jax.Array:
    """Shares out the patches' `amounts` among the observed pixels of a subject of `shape`."""
    seen = _everywhere(observed, shape).any(0)
    rest = tuple(axis for axis in range(seen.ndim) if axis not in view.axes)
    counts = seen.sum(rest, jnp.float32)

    def smooth(patches: jax.Array) -> jax.Array:
        return jax.image.resize(patches.reshape(view.grid), counts.shape, "linear")

    (reach,) = jax.linear_transpose(smooth, amounts)(counts)
    plane = smooth(amounts / jnp.where(reach > 0, reach, jnp.inf))
    return jnp.expand_dims(plane, rest) * seen


def _everywhere(observed: jax.Array | None, shape: tuple[int, ...]) -> jax.Array:
    mask = jnp.asarray(True if observed is None else observed, bool)
    return jnp.broadcast_to(mask.reshape(mask.shape + (1,) * (len(shape) - mask.ndim)), shape)


def _power_of_two(value: float) -> float:
    return 2.0 ** math.ceil(math.log2(value)) if value > 0 else 1.0
