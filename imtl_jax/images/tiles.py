"""Where the crops, the tiles and the scanning windows of images lie."""

from collections.abc import Sequence

import numpy as np

from imtl_jax.formats.stored import describe_shape
from imtl_jax.images.images import Cut, Images
from imtl_jax.images.regions import Regions
from imtl_jax.notes import inform


def crops(images: Images, size: tuple[int, ...]) -> Cut:
    """One window about the centre of each image."""
    shapes = images.shapes
    return Cut(shapes, shapes, np.arange(len(images)), (shapes - size) // 2, size)


def tiles(
    images: Images, sizes: np.ndarray, size: tuple[int, ...], stride: tuple[int, ...] | None = None
) -> Cut:
    """Windows of the images at `sizes` `(N, D)`, without those on blank glass or wholly masked.

    With a `stride` they cover each image to its far edge. Without, as many as fit lie side by
    side about its centre.
    """
    resized, each, glass = images.resized(sizes), [], 0
    for n, shape in enumerate(sizes.tolist()):
        if any(p < s for p, s in zip(shape, size, strict=True)):
            raise ValueError(
                f"{images.names[n]} is {describe_shape(shape)}: a tile of {describe_shape(size)} "
                "does not fit"
            )
        starts = map(_starts, shape, size, stride or [None] * len(size))
        corners = np.stack(np.meshgrid(*starts, indexing="ij"), axis=-1).reshape(-1, len(size))
        if images.has_masks or images.on_disk(n):
            pixels, mask = resized.open(n)
            if isinstance(pixels, Regions):
                blank = pixels.is_glass(corners, size)
                corners, glass = corners[~blank], glass + blank.sum()
            if mask is not None:
                corners = corners[[mask[:, *map(slice, c, c + size)].any() for c in corners]]
        if not len(corners):
            raise ValueError(f"{images.names[n]} has no observed pixel in any tile")
        each.append(corners)
    if glass:
        what = "windows" if stride else "tiles"
        inform(f"skipped {glass:,} of {glass + sum(map(len, each)):,} {what} as blank glass")
    sources = np.repeat(np.arange(len(each)), list(map(len, each)))
    return Cut(images.shapes, sizes, sources, np.concatenate(each), size)


def _starts(length: int, side: int, step: int | None) -> np.ndarray:
    if step is None:
        return np.arange(length // side) * side + length % side // 2
    return np.append(np.arange(0, length - side, step), length - side)


def along_each_axis(lengths: Sequence[int], modes: int, what: str) -> tuple[int, ...]:
    """Repeats a single length for every spatial mode."""
    if len(lengths) not in (1, modes):
        raise ValueError(
            f"{what} is {describe_shape(lengths)}, but the images have {modes} spatial axes"
        )
    return tuple(lengths) * (modes // len(lengths))
