"""Which pixels count: one mask for a study, a mask for each subject, and fields of view."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from imtl_jax.formats.image import File, Image, read_named_image
from imtl_jax.formats.stored import COLOURS
from imtl_jax.images.aligning import map_grids
from imtl_jax.images.decoding import Header
from imtl_jax.images.images import Images
from imtl_jax.notes import Faults, gathered, tell, warn

_UNLABELLED = (".mat", ".npy", ".npz")  # Formats that do not say which axis is which.
_DOUBTS_SHOWN = 3
_NEARLY_ALL = 0.99  # A modality that covers this much of the grid is extended to its edge.


def read_mask(path: File, like: File, modes: int, axes: str | None) -> Image:
    """True where pixels count, (1 or M, p_1, ..., p_D). `axes` are stated for the image `like`."""
    suffix = Path(path).suffix.lower()
    # A volume that does not label its axes can only be meant one way.
    layouts: list[str | None] = [None, "ZYX"] if modes == 3 else [None]
    if axes and (suffix in _UNLABELLED or suffix == Path(like).suffix.lower()):
        layouts = [axes.upper().replace("C", ""), axes, *layouts]
    image = _read_in_first_layout(path, layouts)
    mask = np.nan_to_num(image.pixels) != 0
    if mask.ndim == modes:  # Its few slices were taken for channels.
        mask = mask[None]
    if not mask.any():
        raise ValueError(f"the mask {path} is zero everywhere, so no pixel would count")
    return image._replace(pixels=mask[:1] if (mask == mask[0]).all() else mask)


def with_masks(
    images: Images, masks: Sequence[Sequence[File]] | None, axes: str | None, faults: Faults
) -> Images:
    """Files' images under each subject's `masks`, and within each modality's field of view.

    A pixel counts if it lies in any of its subject's masks.
    """
    assert images.headers is not None
    headers, count = images.headers, images.present.shape[1]
    partial = [{m: a for m, a in h.mappings.items() if a.share() < _NEARLY_ALL} for h in headers]
    if not (any(masks or ()) or any(partial)):
        return images

    def read_packed(n: int, paths: Sequence[File]) -> tuple[int, np.ndarray]:
        mask = np.any(
            np.broadcast_arrays(*(_on_grid(p, headers[n], count, axes) for p in paths)), 0
        )
        return len(mask), np.packbits(mask)

    def mask_of(n: int) -> np.ndarray:  # (M, p_1, ..., p_D)
        size = images.shapes[n]
        mask = np.zeros((count, *size), bool)
        mask[images.present[n]] = True
        if masks and masks[n]:
            key = tuple(masks[n]), headers[n].files, axes
            channels, bits = images.cache.file(key, lambda: read_packed(n, masks[n]))
            mask &= np.unpackbits(bits, count=channels * size.prod()).view(bool).reshape(-1, *size)
        for m, mapping in partial[n].items():
            mask[m] &= mapping.covered()
        return mask

    with gathered(hold=True) as doubts:
        for n, paths in enumerate(masks or ()):
            try:
                if paths and n not in faults.unreadable:
                    mask_of(n)
            except (OSError, ValueError) as error:
                faults.add(error, n)
                faults.unreadable.add(n)
    tell(doubts[:_DOUBTS_SHOWN])
    if any(masks or ()) and (bare := [n for n, paths in enumerate(masks or ()) if not paths]):
        warn(f"{len(bare)} image(s) have no mask and count whole, such as {images.names[bare[0]]}")
    return images.masked(mask_of)


def _on_grid(path: File, header: Header, count: int, axes: str | None) -> np.ndarray:
    """A subject's mask `(1 or count, p_1, ..., p_D)`, on the grid of its image."""
    name, size = next(filter(None, header.files)), header.shape[1:]
    image = read_mask(path, name, len(size), axes)
    if Path(path).suffix.lower() in (".jpg", ".jpeg"):  # Compression leaves a faint halo.
        pixels = read_named_image(path).pixels
        image = image._replace(pixels=pixels > pixels.max() / 2)
    if image.modalities == COLOURS:  # Regions drawn in colours.
        image = image._replace(pixels=image.pixels.max(axis=0, keepdims=True))
    if len(image.pixels) not in (1, count):
        raise ValueError(
            f"the mask {path} has {len(image.pixels)} channels, but {name} has {count}"
        )
    mapping, doubt = map_grids(path, image, name, size, header.affine)
    if doubt:
        warn(doubt)
    if mapping is None:
        return image.pixels
    return np.stack([mapping.resample(m, order=0) for m in image.pixels]) & mapping.covered()


def _read_in_first_layout(path: File, layouts: list[str | None]) -> Image:
    for axes in layouts[:-1]:
        with contextlib.suppress(ValueError):
            return read_named_image(path, axes=axes)
    return read_named_image(path, axes=layouts[-1])
