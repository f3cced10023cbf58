"""Whether an image is unlike the training images, by plain statistics that can be named.

They are not the model's features, so they also notice what the model is blind to.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from imtl_jax.data.studies.own_grids import OwnGrids
from imtl_jax.engine.grid import Grid
from imtl_jax.engine.placement import Placement

_PIXELS = 2**14  # About this many of each image are looked at.
_LAGS = (1, 2, 4, 16)
_QUANTILES = (0.01, 0.25, 0.5, 0.75, 0.99)
# What a departure in each statistic is called, and the least that can count as one spread of it.
_ASPECTS = (
    *[("range", 0.05)] * 3,
    *[("blur or noise", 0.03)] * 2,
    *[("texture", 0.04)] * 3,
    *[("histogram", 0.03)] * 4,
    ("agreement with the other modalities", 0.03),
)
_LEARNED_FROM, _GLANCED_AT = 256, 9  # Images, at most.
_GROSS = 1.5  # A score that images from the same source rarely reach in their range.
_LEAST_LIMIT, _MARGIN = 4.0, 1.25


class UnusualImagesWarning(UserWarning):
    """Some images are unlike those that the model was trained on."""


class Familiar(NamedTuple):
    """The training images' statistics. Each array is `(M, S)`, with 0 spread where none had it."""

    centre: np.ndarray
    below: np.ndarray  # The spread on either side.
    above: np.ndarray
    limit: float  # The departure, in spreads, that scores 1.
    blank: np.ndarray  # (M,) whether a blank channel is usual

    @classmethod
    def of(cls, statistics: np.ndarray) -> "Familiar":
        """From `image_statistics` `(N, M, S)`. The limit is set by images that were held out."""
        count = len(statistics)
        folds = np.arange(count) % min(count, 10)
        unseen = [
            _spreads(statistics[folds != k]).departures(statistics[folds == k]).max(axis=(1, 2))
            for k in range(folds.max() + 1 if count > 1 else 0)
        ]
        usual = np.quantile(np.concatenate(unseen), 0.97) if unseen else 0
        return _spreads(statistics)._replace(limit=float(max(_MARGIN * usual, _LEAST_LIMIT)))

    def departures(self, statistics: np.ndarray) -> np.ndarray:  # (N, M, S)
        """In limits; 0 for what was not measured."""
        offset = np.where(np.isfinite(statistics), statistics - self.centre, 0)
        spread = np.where(offset < 0, self.below, self.above)
        return np.abs(offset) / np.where(spread > 0, spread, np.inf) / self.limit

    def judge(
        self, statistics: np.ndarray, modalities: Sequence[str]
    ) -> tuple[np.ndarray, list[str]]:
        """Each image's score `(N,)`, above 1 if it is unusual, and what stands out most in it."""
        departures = self.departures(statistics)
        blank = _is_blank(statistics) & ~self.blank
        causes = []
        for each, blanks in zip(departures, blank, strict=True):
            suspects = each[:, :3] if each[:, :3].max() > 1 else each  # The plainest cause first.
            m, s = np.unravel_index(suspects.argmax(), suspects.shape)
            cause = f"a blank channel, {modalities[blanks.argmax()]}" if blanks.any() else ""
            causes.append(cause or f"the {_ASPECTS[s][0]} of {modalities[m]}")
        return np.maximum(departures.max(axis=(1, 2)), 10.0 * blank.any(axis=1)), causes


def learn(placement: Placement) -> Familiar:
    return Familiar.of(_statistics(placement, _spaced(len(placement.images), _LEARNED_FROM)))


def assess(
    familiar: Familiar, own: OwnGrids, grid: Grid, placement: Placement, modalities: Sequence[str]
) -> np.ndarray:
    """Each image's score `(N,)`, with a warning if any is above 1."""
    scores, causes = familiar.judge(_statistics(placement, np.arange(len(own))), modalities)
    spacing = grid.spacing_novelty(own.spacings)
    causes = [
        "their spacing" if far > 1 else cause for far, cause in zip(spacing, causes, strict=True)
    ]
    scores = np.maximum(scores, spacing)
    if (scores > 1).any():
        warnings.warn(_caution(scores, causes, own.names), UnusualImagesWarning, stacklevel=3)
    return scores


def glance(
    familiar: Familiar, own: OwnGrids, placement: Placement, modalities: Sequence[str]
) -> None:
    """Warns if most of a few images have another range, as when they were exported otherwise."""
    some = _spaced(len(own), _GLANCED_AT)
    found = _statistics(placement, some)
    typical = np.median(familiar.departures(found)[..., :3].min(axis=2), axis=0)
    if typical.max() > _GROSS:
        m = typical.argmax()
        peaks = np.exp([np.nanmedian(found[:, m, 2]), familiar.centre[m, 2]])
        warnings.warn(
            f"the range of {modalities[m]} reaches about {peaks[0]:.3g} in these images, but "
            f"{peaks[1]:.3g} in the training images, so predictions may be wrong; were they "
            "exported at another bit depth?",
            UnusualImagesWarning,
            stacklevel=5,
        )


def _spaced(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _statistics(placement: Placement, subjects: np.ndarray) -> np.ndarray:  # (n, M, S)
    step = max(1, 2**22 // placement.images.subject_bytes)
    parts = np.split(subjects, range(step, len(subjects), step))
    return np.concatenate([image_statistics(*placement.gather(part)) for part in parts])


def image_statistics(images: np.ndarray, observed: np.ndarray | None) -> np.ndarray:
    """`(n, M, S)` for images `(n, M, p_1, ..., p_D)`; NaN for a missing modality."""
    found = np.full((*images.shape[:2], len(_ASPECTS)), np.nan)
    step = max(1, math.prod(images.shape[2:]) // _PIXELS)
    for n, image in enumerate(images):
        lines = image.reshape(len(image), -1, image.shape[-1])[:, ::step].astype(float)
        if observed is not None:
            seen = observed[n].reshape(
                len(image), -1, observed.shape[-1] if observed.ndim > 2 else 1
            )
            lines = np.where(seen[:, ::step], lines, np.nan)
        for m, own in enumerate(lines):
            if not np.isnan(own).all():
                found[n, m] = *_of_one(own), _agreement(own, lines[m - 1])
    return found


def _caution(scores: np.ndarray, causes: Sequence[str], names: Sequence[str] | np.ndarray) -> str:
    """Names the unusual images and their commonest causes."""
    odd = np.flatnonzero(scores > 1)
    found, firsts, counts = np.unique(np.array(causes)[odd], return_index=True, return_counts=True)
    parts = [
        f"{counts[k]} in {found[k]}, such as {names[odd[firsts[k]]]}"
        for k in np.argsort(-counts, kind="stable")[:3]
    ]
    return (
        f"{len(odd)} of {len(scores)} images are unlike the training images, so their predictions "
        f"may be wrong: {'; '.join(parts)}"
    )


def _of_one(lines: np.ndarray) -> Iterator[float]:
    """All but the last of `_ASPECTS`, for one modality's lines of pixels, NaN where unobserved."""
    values = lines[~np.isnan(lines)]
    mean, spread = values.mean(), values.std()
    if spread <= 1e-6 * abs(mean):
        yield from (-np.inf, *[np.nan] * (len(_ASPECTS) - 2))
        return
    yield from np.log([spread, np.sqrt(mean**2 + spread**2), np.abs(values).max()])
    steps = np.log([_mean(np.abs(lines[:, k:] - lines[:, :-k])) / spread + 1e-3 for k in _LAGS])
    yield from (steps[0] - steps[1], steps[0] - steps[2], *steps[[0, 2, 3]])
    low, lower, middle, upper, high = np.quantile(values, _QUANTILES)
    yield from np.arcsinh(np.array([middle - low, upper - lower, high - middle, mean]) / spread)


def _agreement(first: np.ndarray, second: np.ndarray) -> float:
    first, second = first - _mean(first), second - _mean(second)
    size = math.sqrt(_mean(first**2) * _mean(second**2))
    return _mean(first * second) / size if size > 0 else np.nan


def _mean(values: np.ndarray) -> float:
    values = values[~np.isnan(values)]
    return values.mean() if values.size else np.nan


def _is_blank(statistics: np.ndarray) -> np.ndarray:  # (N, M)
    return statistics[..., 0] == -np.inf


def _spreads(statistics: np.ndarray) -> Familiar:
    """Quantiles, so that a few odd training images do not make everything familiar."""
    centre, below, above = np.zeros((3, *statistics.shape[1:]))
    for m, s in np.ndindex(centre.shape):
        if len(values := statistics[np.isfinite(statistics[:, m, s]), m, s]):
            low, centre[m, s], high = np.quantile(values, (0.04, 0.5, 0.96))
            least = max(_ASPECTS[s][1], (high - low) / 6)
            below[m, s] = max((centre[m, s] - low) / 1.75, least)
            above[m, s] = max((high - centre[m, s]) / 1.75, least)
    return Familiar(centre, below, above, 1.0, _is_blank(statistics).mean(axis=0) > 0.03)
