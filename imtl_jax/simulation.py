"""The paper's simulation (its Section 5), and a harder one whose signal a background hides."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_NOISE = 0.2
_CANCER_SHARE = 0.4
_NORMAL_SPOTS = 5.0


class Simulation(NamedTuple):
    """One draw. Its subjects share their backgrounds, so cut training and test sets from one."""

    images: np.ndarray  # (N, 4, p, p), float32
    labels: np.ndarray  # (N,), 1 for cancer
    spots: np.ndarray  # (N, p, p), true where a signal pixel was planted


def simulate(
    seed: int,
    subjects: int,
    *,
    size: int = 64,
    spot_height: float = 2.0,
    mean_spots: float = 25.0,
    literal: bool = False,
) -> Simulation:
    """Draws the paper's four-modality images: background + randomly placed spots + noise.

    The backgrounds are white noise, a uniform level, and two of rank 5: rank 11 in all.

    Args:
        seed: Fixes the whole draw.
        subjects: N.
        size: The side of an image in pixels.
        spot_height: The value of a signal pixel.
        mean_spots: The mean count of signal pixels in a cancer subject; a normal one has 5.
        literal: Follows the paper's indices to the letter: in both rank-5 backgrounds the rows'
            factors have variance 1 and the columns' 0.5, and a subject's modalities share one noise
            image. By default the variance is 1 in the third modality and 0.5 in the fourth, and
            each modality has its own noise.
    """
    rng = np.random.default_rng(seed)
    shape = (subjects, size, size)
    variances = [(1.0, 0.5), (1.0, 0.5)] if literal else [(1.0, 1.0), (0.5, 0.5)]
    backgrounds = [
        rng.normal(0, 0.1, shape),
        np.broadcast_to(rng.normal(0, 0.1, (subjects, 1, 1)), shape),
        *(_low_rank(rng, shape, rank=5, weight_sd=0.1, variances=pair) for pair in variances),
    ]
    return _add_spots_and_noise(rng, backgrounds, spot_height, mean_spots, shared_noise=literal)


def simulate_hidden_signal(
    seed: int, subjects: int, *, size: int = 64, spot_height: float = 0.5, mean_spots: float = 25.0
) -> Simulation:
    """Like `simulate`, with faint spots under a strong rank-3 background in every modality.

    The arguments are those of `simulate`.
    """
    rng = np.random.default_rng(seed)
    shape = (subjects, size, size)
    backgrounds = [_low_rank(rng, shape, rank=3, weight_sd=0.5) for _ in range(4)]
    return _add_spots_and_noise(rng, backgrounds, spot_height, mean_spots)


def _low_rank(
    rng: np.random.Generator,
    shape: tuple[int, int, int],
    rank: int,
    weight_sd: float,
    variances: tuple[float, float] = (1.0, 1.0),  # of the rows' factors, and of the columns'
) -> np.ndarray:  # (N, p, p)
    subjects, size, _ = shape
    rows, columns = rng.normal(0, np.sqrt(variances)[:, None, None], (2, rank, size))
    weights = rng.normal(0, weight_sd, (subjects, rank))
    return np.tensordot(weights, rows[:, :, None] * columns[:, None, :], axes=1)


def _add_spots_and_noise(
    rng: np.random.Generator,
    backgrounds: Sequence[np.ndarray],
    height: float,
    mean_spots: float,
    shared_noise: bool = False,
) -> Simulation:
    images = np.stack(backgrounds, axis=1, dtype=np.float32)
    labels = (rng.random(len(images)) < _CANCER_SHARE).astype(np.int64)
    spots = np.zeros(backgrounds[0].shape, bool)
    counts = rng.poisson(np.where(labels, mean_spots, _NORMAL_SPOTS))
    for plane, count in zip(spots, counts, strict=True):
        plane.flat[rng.choice(plane.size, min(count, plane.size), replace=False)] = True
    images += np.float32(height) * spots[:, None]
    noise = rng.standard_normal(spots[:, None].shape if shared_noise else images.shape, np.float32)
    images += np.float32(_NOISE) * noise
    return Simulation(images, labels, spots)
