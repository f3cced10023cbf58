"""Scores of held-out predictions, with 95% intervals that respect groups."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from imtl_jax.evaluation.metrics import GRID, HeldOut, Metric, Task

_RESAMPLES = 1000
_MOST_COPIES = 2**21  # Entries of the resamplings that are held at once.
_Z = stats.norm.ppf(0.975)


class Score(NamedTuple):
    """A held-out score: its `value`, and the `low` and `high` ends of its 95% interval."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return " ".join(self.parts()).strip()

    def parts(self) -> tuple[str, str]:
        if np.isnan(self.value):
            return "undefined", ""
        value, low, high = (f"{x:.3f}" if abs(x) > 0.01 or not x else f"{x:.2g}" for x in self)
        return value, "" if np.isnan(self.low) else f"({low} to {high})"


class Scorer(NamedTuple):
    """Scores any predictions of the same N subjects, on the same resamplings of whole groups."""

    task: Task
    labels: np.ndarray  # (N,)
    groups: np.ndarray | None  # (N,)
    crossed: bool  # Whether each subject also trained the models that predict the others.

    def take(self, rows: np.ndarray) -> "Scorer":
        groups = None if self.groups is None else self.groups[rows]
        return self._replace(labels=self.labels[rows], groups=groups)

    def scores(self, held_out: HeldOut) -> dict[str, Score]:
        metrics = self.task.metrics(self.labels, held_out)
        values, draws, stretch = self._resample(list(metrics.values()))
        scores = {}
        for (name, metric), value, drawn in zip(metrics.items(), values, draws, strict=True):
            if metric.variance is not None:
                ends = _of_a_share(value, drawn, stretch, metric.variance)
            elif name == "R²":
                ends = 1 - _of_a_size(1 - value, 1 - drawn, stretch)[::-1]
            else:
                ends = _of_a_size(value, drawn, stretch)
            scores[name] = Score(float(value), *map(float, ends))
        return scores

    def gain(self, better: HeldOut, worse: HeldOut) -> Score:
        """The difference in AUC or R². Both sides are resampled together."""
        pair = [self.task.metrics(self.labels, g)[self.task.headline] for g in (better, worse)]
        [value], [drawn], stretch = self._resample(
            [Metric(lambda c: pair[0].of(c) - pair[1].of(c))]
        )
        reach = _Z * stretch * _spread(drawn)
        most = np.inf if self.task.classes is None else 1  # R² has no floor.
        ends = np.clip([value - reach, value + reach], -most, most)
        return Score(float(value), *map(float, ends))

    def _resample(self, metrics: list[Metric]) -> tuple[np.ndarray, np.ndarray, float]:
        """The metrics' values, their draws (metrics, resamples), and how far those fall short.

        Few groups call for Student's quantile. And in cross-validation a chance likeness of two
        subjects counts twice, once as each is tested, which can double the variance.
        """
        everyone, rng = np.arange(len(self.labels)), np.random.default_rng(0)
        units = everyone if self.groups is None else np.unique(self.groups, return_inverse=True)[1]
        count, step, draws = units.max() + 1, max(1, _MOST_COPIES // len(units)), []
        for start in range(0, _RESAMPLES, step):
            drawn = rng.multinomial(count, np.full(count, 1 / count), min(step, _RESAMPLES - start))
            copies = drawn[:, units].astype(float)
            draws.append([metric.of(copies) for metric in metrics])
        values = np.concatenate([metric.of(np.ones((1, len(units)))) for metric in metrics])
        stretch = stats.t.ppf(0.975, count - 1) / _Z * np.sqrt(1 + self.crossed)
        return values, np.hstack(draws), stretch


def predictive_values(scores: dict[str, Score], prevalence: float) -> dict[str, Score]:
    """By Bayes' rule. Each end joins those of sensitivity and specificity, so it errs wide."""
    found, cleared = (np.array(scores[name]) for name in ("sensitivity", "specificity"))
    pairs = {
        "positive predictive value": (prevalence * found, (1 - prevalence) * (1 - cleared)),
        "negative predictive value": ((1 - prevalence) * cleared, prevalence * (1 - found)),
    }
    with np.errstate(invalid="ignore"):  # A call that is never made has no value.
        shares = {name: right / (right + wrong) for name, (right, wrong) in pairs.items()}
    return {
        name: Score(float(value), float(np.fmax(low, 0)), float(np.fmin(high, 1)))
        for name, (value, low, high) in shares.items()
    }


def _of_a_share(
    value: float, drawn: np.ndarray, stretch: float, variance: np.ndarray
) -> np.ndarray:  # (2,)
    """Stretched percentiles, widened to the score interval for independent subjects.

    Alone, the bootstrap would claim certainty for a perfect score on ten subjects.
    """
    if np.isnan(value + stretch):
        return np.full(2, np.nan)
    resampled = value + stretch * (np.nanpercentile([value, *drawn], [2.5, 97.5]) - value)
    ends = np.r_[value, resampled, GRID[(GRID - value) ** 2 <= _Z**2 * variance]].clip(0, 1)
    return np.array([ends.min(), ends.max()])


def _of_a_size(value: float, drawn: np.ndarray, stretch: float) -> np.ndarray:  # (2,)
    """Symmetric in the logarithm. Percentiles would repeat the bias of a ratio such as 1 - R²."""
    reach = _Z * stretch * _spread(np.log(drawn[drawn > 0])) if value else 0.0
    return value * np.exp(np.clip([-reach, reach], -50, 50))


def _spread(drawn: np.ndarray) -> float:
    """A standard deviation that a few degenerate draws do not set."""
    drawn = drawn[~np.isnan(drawn)]
    return float(np.ptp(np.percentile(drawn, [2.5, 97.5])) / (2 * _Z)) if len(drawn) else np.nan
