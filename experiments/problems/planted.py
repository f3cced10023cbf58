"""For each supervised variant, a problem that the two-stage model sees poorly and it sees well.

Each gives images `(N, 2, p, p)` and balanced labels `(N,)`: a strong rank-2 background, unit noise,
and a signal whose energy is the same in both classes.
"""

from collections.abc import Callable

import numpy as np

Draw = tuple[np.ndarray, np.ndarray]


def weak_layer(seed: int, subjects: int, size: int = 48) -> Draw:
    """A rank-1 pattern in a fixed place, whose sign is the class. It is too weak to lead."""
    rng, images, labels = _background(seed, subjects, size)
    rows, columns = rng.choice([-1.0, 1.0], (2, size))
    images[:, 0] += (2 * labels - 1)[:, None, None] * 3.5 * np.outer(rows, columns) / size
    return images, labels


def slanted_patches(seed: int, subjects: int, size: int = 48) -> Draw:
    """Patches of stripes at random places and phases, which slant one way or the other."""
    rows, columns = np.mgrid[:7, :7]
    return _scatter(
        seed,
        subjects,
        size,
        lambda sign, phase: np.cos(np.pi / 2 * (rows + sign * columns) + phase),
    )


def short_bars(seed: int, subjects: int, size: int = 48) -> Draw:
    """Thin bars at random places, which lie along the rows or along the columns."""
    bar = np.zeros((7, 7))
    bar[3] = 2.5
    return _scatter(seed, subjects, size, lambda sign, _: bar if sign > 0 else bar.T)


PROBLEMS = {"joint": weak_layer, "sdr": slanted_patches, "hierarchical": short_bars}


def _background(
    seed: int, subjects: int, size: int
) -> tuple[np.random.Generator, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    rows, columns = rng.normal(size=(2, 2, 2, size))
    images = np.einsum("nr,mri,mrj->nmij", rng.normal(size=(subjects, 2)), rows, columns)
    images += rng.normal(size=images.shape)
    return rng, images.astype(np.float32), np.arange(subjects) % 2


def _scatter(
    seed: int, subjects: int, size: int, patch: Callable[[int, float], np.ndarray]
) -> Draw:
    rng, images, labels = _background(seed, subjects, size)
    for image, label in zip(images, labels, strict=True):
        for top, left in rng.integers(0, size - 6, (size // 6, 2)):
            image[:, top : top + 7, left : left + 7] += patch(2 * label - 1, rng.uniform(0, 7))
    return images, labels
