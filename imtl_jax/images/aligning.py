"""A subject's files brought to one grid by their affines. Nothing is registered."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from imtl_jax.formats.image import File, Image
from imtl_jax.formats.stored import describe_shape

_SAME_WITHIN = 0.05  # voxels
_LEAST_OVERLAP = 0.25  # Of the smaller of two fields of view.
_PROBES = 12  # Along each axis, to measure an overlap.


class AffineMap(NamedTuple):
    """Where the voxels of a wanted grid lie on a file's own grid."""

    matrix: np.ndarray  # (4, 4) from wanted (z, y, x) indices to the file's
    own: tuple[int, ...]  # (D,) the file's size
    wanted: tuple[int, ...]  # (D,)

    def resample(self, plane: np.ndarray, order: int = 1) -> np.ndarray:  # own -> wanted
        """Linear and antialiased, or with `order` 0 the nearest value. Edges continue outwards."""
        from scipy import ndimage  # Slow to import, and most studies are on one grid.

        volume = plane.reshape(_three(self.own))
        if order:
            steps = np.linalg.norm(self.matrix[:3, :3], axis=1)
            volume = ndimage.gaussian_filter(volume.astype(np.float32), (steps.clip(1) - 1) / 2)
        return ndimage.affine_transform(
            volume, self.matrix, output_shape=_three(self.wanted), order=order, mode="nearest"
        ).reshape(self.wanted)

    def covered(self) -> np.ndarray:  # wanted
        """True where the file has a value."""
        return self._inside(np.ix_(*map(np.arange, _three(self.wanted)))).reshape(self.wanted)

    def share(self) -> float:
        """About how much of the wanted grid is `covered`."""
        probes = [(np.arange(_PROBES) + 0.5) * n / _PROBES - 0.5 for n in _three(self.wanted)]
        return float(self._inside(np.ix_(*probes)).mean())

    def _inside(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        inside = np.array(True)
        for row, length in zip(self.matrix, _three(self.own), strict=False):
            place = row[3] + sum(step * index for step, index in zip(row, indices, strict=False))
            inside = inside & (np.abs(place - (length - 1) / 2) <= length / 2 + _SAME_WITHIN)
        return inside


def map_grids(
    file: File, image: Image, first: File, shape: Sequence[int], affine: np.ndarray | None
) -> tuple[AffineMap | None, str | None]:
    """How `image` reaches the grid of `first`, or None to take it as it is; and any doubt."""
    own, wanted = image.pixels.shape[1:], tuple(map(int, shape))
    if image.affine is None or affine is None or not len(own) == len(wanted) <= 3:
        if own != wanted:
            raise ValueError(
                f"{file} is {describe_shape(own)} but {first}, of the same subject, is "
                f"{describe_shape(wanted)}, and they do not both say where they lie: "
                "register a subject's files to one grid"
            )
        return None, None
    mapping = AffineMap(np.linalg.solve(image.affine, affine), own, wanted)
    corners = np.array(list(itertools.product(*[(0, n - 1) for n in _three(wanted)], [1])))
    if own == wanted and np.abs(corners @ mapping.matrix.T - corners).max() < _SAME_WITHIN:
        return None, None
    back = AffineMap(np.linalg.inv(mapping.matrix), wanted, own)
    if max(mapping.share(), back.share()) >= _LEAST_OVERLAP:
        return mapping, None
    apart = f"by their headers, {file} and {first}, of one subject, hardly overlap"
    if own != wanted:
        raise ValueError(f"{apart}; register them first, which imtl does not do")
    return None, f"{apart}; as they have one size, they were matched voxel by voxel"


def _three(shape: Sequence[int]) -> tuple[int, ...]:
    return (1,) * (3 - len(shape)) + tuple(shape)
