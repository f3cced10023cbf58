"""What any array of images must be. It imports no JAX, so that reading files need not."""

from collections.abc import Sequence

import numpy as np


def check_shape(shape: Sequence[int]) -> None:
    """Requires `(N, M, p_1, ..., p_D)` with D >= 2 and nothing empty."""
    if len(shape) < 4 or 0 in shape:
        hint = " For one modality, pass images[:, None]; for one subject, images[None]."
        hint = hint if len(shape) == 3 else ""
        raise ValueError(
            "images must have shape (subjects, modalities, p_1, ..., p_D), with at least two "
            f"spatial modes and no empty axis, but have shape {tuple(shape)}.{hint}"
        )


def check_real(dtype: np.dtype) -> None:
    """Requires booleans, integers or floating point."""
    if dtype.kind not in "buif" and dtype.name != "bfloat16":
        raise ValueError(f"images must hold real numbers, not {dtype}")


def check_mask_shape(mask: Sequence[int], images: Sequence[int]) -> None:
    """Requires `(N, M)` or the images' shape."""
    if tuple(mask) not in (tuple(images[:2]), tuple(images)):
        raise ValueError(
            f"observed must have shape {tuple(images[:2])} or {tuple(images)}, not {tuple(mask)}"
        )


def as_mask(observed: np.ndarray) -> np.ndarray:
    """Booleans, from booleans or zeros and ones."""
    if observed.dtype != bool and not ((observed == 0) | (observed == 1)).all():
        raise ValueError("observed must hold only true and false, or 1 and 0")
    return observed if observed.dtype == bool else observed != 0
