"""Where the tiles of a large image lie."""

from collections.abc import Sequence

import numpy as np

from imtl_jax.data.formats.stored import describe_shape


def tile_corners(name: str, shape: Sequence[int], size: Sequence[int]) -> np.ndarray:  # (n, D)
    """As many whole tiles as fit without overlap, centred on the image."""
    _check_fits(name, shape, size)
    return grid([np.arange(p // s) * s + p % s // 2 for p, s in zip(shape, size, strict=True)])


def scan_starts(
    name: str, shape: Sequence[int], size: Sequence[int], stride: Sequence[int]
) -> list[np.ndarray]:
    """For each axis, where windows start so that they cover the image to its far edge."""
    _check_fits(name, shape, size)
    return [
        np.append(np.arange(0, p - s, step), p - s)
        for p, s, step in zip(shape, size, stride, strict=True)
    ]


def grid(starts: Sequence[np.ndarray]) -> np.ndarray:  # (n, D)
    """Every combination of the axes' starts, with the last axis running fastest."""
    return np.stack(np.meshgrid(*starts, indexing="ij"), axis=-1).reshape(-1, len(starts))


def along_each_axis(lengths: Sequence[int], modes: int, what: str) -> tuple[int, ...]:
    """Repeats a single length for every spatial mode."""
    if len(lengths) not in (1, modes):
        raise ValueError(
            f"{what} is {describe_shape(lengths)}, but the images have {modes} spatial axes"
        )
    return tuple(lengths) * (modes // len(lengths))


def _check_fits(name: str, shape: Sequence[int], size: Sequence[int]) -> None:
    if len(shape) != len(size) or any(p < s for p, s in zip(shape, size, strict=True)):
        raise ValueError(
            f"{name} is {describe_shape(shape)}: a tile of {describe_shape(size)} does not fit"
        )
