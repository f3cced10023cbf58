"""Which pixels count: one mask for a study, a mask for each subject, and fields of view."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from imtl_jax.data.formats.images import File, Image, read_named_image
from imtl_jax.data.formats.stored import COLOURS
from imtl_jax.data.studies.aligning import map_grids
from imtl_jax.data.studies.faults import Faults
from imtl_jax.data.studies.files import StudyFiles

_UNLABELLED = (".mat", ".npy", ".npz")  # Formats that do not say which axis is which.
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


class SubjectMasks:
    """For each subject of some files, which pixels count: (M, p_1, ..., p_D).

    Attributes:
        doubts: What could be read, but may not be what the user meant.
    """

    def __init__(
        self, files: StudyFiles, masks: Sequence[Sequence[File]], axes: str | None, faults: Faults
    ) -> None:
        """Reads each subject's `masks`, of which a pixel must lie in one. Eight take a byte."""
        self._files = files
        self._bits: dict[int, tuple[tuple[int, ...], np.ndarray]] = {}
        self.doubts: list[str] = []
        for n, paths in enumerate(masks):
            if paths and n not in files.faults:
                try:
                    each = np.broadcast_arrays(*(self._read(n, path, axes) for path in paths))
                except (OSError, ValueError) as error:
                    faults.add(error, n)
                    continue
                self._bits[n] = each[0].shape, np.packbits(np.any(each, axis=0))
        self.shape = (len(files), files.present.shape[1], *files.shapes.max(axis=0))
        bare = [n for n, paths in enumerate(masks) if not paths]
        if self._bits and bare:
            self.doubts.append(
                f"{len(bare)} image(s) have no mask and count whole, such as {files.names[bare[0]]}"
            )

    def __getitem__(self, n: int) -> np.ndarray:
        present, size = self._files.present[n], self._files.shapes[n]
        mask = np.broadcast_to(present.reshape(-1, *[1] * len(size)), (len(present), *size)).copy()
        if n in self._bits:
            shape, bits = self._bits[n]
            mask &= np.unpackbits(bits, count=np.prod(shape)).view(bool).reshape(shape)
        for m, mapping in self._files.subjects[n].mappings.items():
            if mapping.share() < _NEARLY_ALL:
                mask[m] &= mapping.covered()
        return mask

    def _read(self, n: int, path: File, axes: str | None) -> np.ndarray:  # (1 or M, p_1, ..., p_D)
        name, size = self._files.names[n], self._files.shapes[n]
        image = read_mask(path, name, len(size), axes)
        if Path(path).suffix.lower() in (".jpg", ".jpeg"):  # Compression leaves a faint halo.
            pixels = read_named_image(path).pixels
            image = image._replace(pixels=pixels > pixels.max() / 2)
        if image.modalities == COLOURS:  # Regions drawn in colours.
            image = image._replace(pixels=image.pixels.max(axis=0, keepdims=True))
        if len(image.pixels) not in (1, count := self._files.present.shape[1]):
            raise ValueError(
                f"the mask {path} has {len(image.pixels)} channels, but {name} has {count}"
            )
        mapping, doubt = map_grids(path, image, name, size, self._files.subjects[n].affine)
        if doubt and not self.doubts:
            self.doubts.append(doubt)
        if mapping is None:
            return image.pixels
        return np.stack([mapping.resample(m, order=0) for m in image.pixels]) & mapping.covered()


def observed_in(
    files: StudyFiles, masks: Sequence[Sequence[File]] | None, axes: str | None, faults: Faults
) -> Any:
    """`SubjectMasks`, or just (N, M) where every modality counts whole or not at all."""
    shares = (each.share() for subject in files.subjects for each in subject.mappings.values())
    if any(masks or ()) or min(shares, default=1) < _NEARLY_ALL:
        return SubjectMasks(files, masks or (), axes, faults)
    return files.present


def _read_in_first_layout(path: File, layouts: list[str | None]) -> Image:
    for axes in layouts[:-1]:
        with contextlib.suppress(ValueError):
            return read_named_image(path, axes=axes)
    return read_named_image(path, axes=layouts[-1])
