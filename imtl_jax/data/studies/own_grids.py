"""Subjects whose images each lie on a grid of their own."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class OwnGrids:
    """What an estimator needs to bring images of any sizes and spacings to its own grid.

    The first five fields have a row for each subject. Pixels are read only when asked for.
    """

    rows: np.ndarray  # (N,) each subject's index in `images` and `masks`
    shapes: np.ndarray  # (N, D)
    spacings: np.ndarray  # (N, D) in mm; NaN where it is not known
    present: np.ndarray  # (N, M), false where a modality is missing
    names: np.ndarray  # (N,) what messages call each subject
    images: Any  # Gives (M, p_1, ..., p_D) for an integer.
    masks: Any = None  # Gives (1 or M, p_1, ..., p_D), true where pixels count.
    modalities: Sequence[str] | None = None
    files: bool = True  # False for arrays, whose axes a user may have swapped.

    def __len__(self) -> int:
        return len(self.rows)

    def pixels(self, n: int) -> np.ndarray:  # (M, p_1, ..., p_D)
        return np.asarray(self.images[int(self.rows[n])])

    def mask(self, n: int) -> np.ndarray | None:  # (1 or M, p_1, ..., p_D)
        return None if self.masks is None else np.asarray(self.masks[int(self.rows[n])])

    def counted(self, n: int) -> np.ma.MaskedArray:  # (M, p_1, ..., p_D)
        """The pixels, masked wherever they do not count."""
        pixels, mask = self.pixels(n), self.mask(n)
        seen = self.present[n].reshape(-1, *[1] * (pixels.ndim - 1))
        hidden = ~(seen if mask is None else seen & mask)
        return np.ma.array(
            pixels, mask=np.broadcast_to(hidden, pixels.shape) if hidden.any() else False
        )

    def take(self, subjects: np.ndarray) -> "OwnGrids":
        """Some of the subjects, in any order."""
        fields = ("rows", "shapes", "spacings", "present", "names")
        return dataclasses.replace(self, **{f: getattr(self, f)[subjects] for f in fields})
