"""Whether an image is unlike the training images, by plain statistics that can be named.

They are not the model's features, so they also notice what the model is blind to.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from imtl_jax.notes import UnusualImagesWarning, warn

_PIXELS = 2**14  # About this many of each image are looked at.
_LAGS = (1, 2, 4, 16)
_QUANTILES = (0.01, 0.25, 0.5, 0.75, 0.99)
# What a departure in each statistic is called. Those of the range are logarithms.
_ASPECTS = (
    *["range"] * 4,
    *["blur or noise"] * 2,
    *["texture"] * 4,
    *["histogram"] * 4,
    "agreement with the other modalities",
)
STATISTICS = len(_ASPECTS)
_RANGE, _LEVEL = slice(4), 3
_FAR = math.log(3)  # A range this far beyond every training image's is unusual by itself.
_LEAST_SPREAD, _SHRINKAGE = 0.03, 0.01  # So that no statistic is trusted to be constant.
_LEAST_LIMIT = 4.0


class NoveltyModel(NamedTuple):
    """The training images' statistics: S for each modality."""

    centre: np.ndarray  # (M, S)
    gain: np.ndarray  # (M, S), one over the spread; 0 where no image had the statistic
    whitening: np.ndarray  # (M, S, S), of the standard scores
    ends: np.ndarray  # (2, M, S), the least and the greatest
    blank: np.ndarray  # (M,) whether a blank channel is usual
    limit: float = 1.0  # The distance that scores 1.

    @classmethod
    def of(cls, statistics: np.ndarray) -> "NoveltyModel":
        """From `image_statistics` `(N, M, S)`. Images that were held out set the limit."""
        if len(statistics) == 1:
            return _fitted(statistics)._replace(limit=_LEAST_LIMIT)
        folds = np.arange(len(statistics)) % 10
        unseen = [
            _fitted(statistics[folds != k]).distances(statistics[folds == k]).max(axis=1)
            for k in np.unique(folds)
        ]
        # The lower quantile keeps a few odd training images from making everything seem usual.
        limit = min(np.quantile(np.concatenate(unseen), (0.85, 0.97)) * (2.2, 1.3))
        return _fitted(statistics)._replace(limit=max(float(limit), _LEAST_LIMIT))

    def standard(self, statistics: np.ndarray) -> np.ndarray:  # (N, M, S)
        z = np.where(np.isfinite(statistics), statistics - self.centre, 0) * self.gain
        z[..., _LEVEL] = 0  # It moves in jumps, so only `out_of_range` judges it.
        return z

    def distances(self, statistics: np.ndarray) -> np.ndarray:  # (N, M)
        """Mahalanobis's, over the limit."""
        white = np.einsum("mts,nms->nmt", self.whitening, self.standard(statistics))
        return np.linalg.norm(white, axis=2) / self.limit

    def out_of_range(self, statistics: np.ndarray) -> np.ndarray:  # (N, M, 4)
        beyond = np.maximum(self.ends[0] - statistics, statistics - self.ends[1])
        return np.where(np.isfinite(beyond) & (self.gain > 0), beyond / _FAR, 0)[..., _RANGE]

    def judge(
        self, statistics: np.ndarray, modalities: Sequence[str]
    ) -> tuple[np.ndarray, list[str]]:
        """Each image's score `(N,)`, above 1 if it is unusual, and what stands out most in it."""
        far, blank = self.out_of_range(statistics).max(axis=2), _is_blank(statistics) & ~self.blank
        scores = np.max([self.distances(statistics), far, 10.0 * blank], axis=0)
        aspects = np.where(far > 1, 0, np.abs(self.standard(statistics)).argmax(axis=2))
        causes = [
            f"a blank channel, {modalities[blank[n].argmax()]}"
            if blank[n].any()
            else f"the {_ASPECTS[aspects[n, m]]} of {modalities[m]}"
            for n, m in enumerate(scores.argmax(axis=1))
        ]
        return scores.max(axis=1), causes


def warn_of_range(reference: NoveltyModel, found: np.ndarray, modalities: Sequence[str]) -> None:
    """Warns if most of these statistics `(n, M, S)` show another range, as another export does."""
    far = reference.out_of_range(found)  # In all of the first three, or else in the grey levels.
    typical = np.median(np.maximum(far[..., :_LEVEL].min(axis=2), far[..., _LEVEL]), axis=0)
    if typical.max() > 1:
        m = int(typical.argmax())
        peaks = np.exp([np.nanmedian(found[:, m, 2]), reference.centre[m, 2]])
        warn(
            f"the range of {modalities[m]} reaches about {peaks[0]:.3g} in these images, but "
            f"{peaks[1]:.3g} in the training images, so predictions may be wrong; were they "
            "exported at another bit depth?",
            UnusualImagesWarning,
        )


def image_statistics(images: np.ndarray, observed: np.ndarray | None) -> np.ndarray:
    """`(n, M, S)` for images `(n, M, p_1, ..., p_D)`; NaN for a missing modality."""
    found = np.full((*images.shape[:2], len(_ASPECTS)), np.nan)
    step = max(1, math.prod(images.shape[2:]) // _PIXELS)
    for n, image in enumerate(images):
        if observed is not None:
            image = np.where(observed[n].T, image.T, np.nan).T  # A mask may be one a modality.
        rows = image.reshape(len(image), -1, image.shape[-1])
        lines, next_lines = rows[:, ::step].astype(float), rows[:, 1::step]
        for m, own in enumerate(lines):
            if not np.isnan(own).all():
                found[n, m] = *_of_one(own, next_lines[m]), _agreement(own, lines[m - 1])
    return found


def describe_unusual(
    scores: np.ndarray, causes: Sequence[str], names: Sequence[str] | np.ndarray
) -> str:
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


def _of_one(lines: np.ndarray, next_lines: np.ndarray) -> Iterator[float]:
    """All but the last of `_ASPECTS`, from one modality's lines of pixels, NaN where unobserved."""
    values = np.sort(lines[~np.isnan(lines)])
    mean, size = values.mean(), values.std()
    if size <= 1e-6 * abs(mean):
        yield from (-np.inf, *[np.nan] * (len(_ASPECTS) - 2))
        return
    gaps = np.diff(values)
    gaps = gaps[gaps > 0]
    # Whole numbers that were stretched to more bits skip levels, however dim the image is.
    skipping = len(values) > 8 * len(gaps) > 32 and (values == values.round()).all()
    level = np.median(gaps) if skipping else np.nan
    yield from np.log([size, math.hypot(mean, size), max(values[-1], -values[0]), level])
    changes = [
        *(lines[:, k:] - lines[:, :-k] for k in _LAGS),
        next_lines - lines[: len(next_lines)],
    ]
    one, two, four, far, down = np.log([_mean(np.abs(x)) / size + 1e-3 for x in changes])
    yield from (one - two, one - four, one, four, far, down)
    low, lower, middle, upper, high = np.interp(
        np.multiply(_QUANTILES, len(values) - 1), np.arange(len(values)), values
    )
    yield from np.arcsinh(np.array([middle - low, upper - lower, high - middle, mean]) / size)


def _agreement(first: np.ndarray, second: np.ndarray) -> float:
    first, second = first - _mean(first), second - _mean(second)
    size = math.sqrt(_mean(first**2) * _mean(second**2))
    return _mean(first * second) / size if size > 0 else np.nan


def _mean(values: np.ndarray) -> float:
    if np.isnan(total := values.sum()):
        values = values[~np.isnan(values)]
        total = values.sum()
    return total / values.size if values.size else np.nan


def _is_blank(statistics: np.ndarray) -> np.ndarray:  # (N, M)
    return statistics[..., 0] == -np.inf


def _quantiles(values: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Along the first axis, of the finite values; 0 where there are none. NumPy's is far slower."""
    finite = np.isfinite(values)
    rising = np.sort(np.where(finite, values, np.inf), axis=0)
    places = np.multiply.outer(levels, np.maximum(finite.sum(axis=0) - 1, 0))
    rising[np.isinf(rising)] = 0
    below, above = (
        np.take_along_axis(rising, to(places).astype(int), 0) for to in (np.floor, np.ceil)
    )
    return below + (above - below) * (places % 1)


def _fitted(statistics: np.ndarray) -> NoveltyModel:
    """By quantiles and clipping, which a few odd training images move little."""
    low, centre, high, least, most = _quantiles(statistics, (0.04, 0.5, 0.96, 0, 1))
    gain = np.isfinite(statistics).any(axis=0) / np.maximum((high - low) / 3.5, _LEAST_SPREAD)
    blank = _is_blank(statistics).sum(axis=0) > 0.03 * len(statistics)
    reference = NoveltyModel(centre, gain, np.zeros(()), np.array([least, most]), blank)
    z = reference.standard(statistics).clip(-4, 4)
    shrinkage = _SHRINKAGE + 2 / max(len(z), 1) ** 1.5
    scatter = np.einsum("nms,nmt->mst", z, z) / max(len(z), 1) + shrinkage * np.eye(z.shape[2])
    return reference._replace(whitening=np.linalg.inv(np.linalg.cholesky(scatter)))
