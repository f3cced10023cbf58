"""What an evaluation found, as numbers and in words."""

import dataclasses
from typing import Any

import numpy as np

from imtl_jax.evaluation.scores import Score


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """Held-out predictions and their scores. Printing it gives what `imtl evaluate` prints.

    Attributes:
        scores: By name, each with a `value` and the `low` and `high` ends of its 95% interval.
        predictions: `(N,)` held-out classes or responses, in the order of `X`.
        probabilities: `(N, K)` in the order of `classes`; None if the estimator gives none.
        labels: `(N,)` the true classes or responses.
        classes: `(K,)`, or None for a response.
        positive: Of two classes, the one that sensitivity is about.
        folds: `(N,)` the fold, from 0, in which each image was held out.
        models: The fitted estimator of each fold.
        summary_scores: The pixel summary's on the same folds; None if `X` holds no images.
        warnings: What the design of the study leaves in doubt.
    """

    scores: dict[str, Score]
    predictions: np.ndarray
    probabilities: np.ndarray | None
    labels: np.ndarray
    classes: np.ndarray | None
    positive: Any
    folds: np.ndarray
    models: list[Any]
    summary_scores: dict[str, Score] | None
    warnings: list[str]
    name: str  # Of the estimator.
    method: str  # How images were held out.
    unit: str  # What the scores count.

    def __repr__(self) -> str:
        count = f"{len(self.labels):,} {self.unit}"
        lines = [f"Test scores on {count} ({self.method}), with 95% intervals"]
        if self.positive is not None:
            lines.append(f"Positive class: {self.positive}")
        columns = {self.name: self.scores, "pixel summary": self.summary_scores}
        return "\n".join([*lines, *_table(columns), self.verdict()])

    def verdict(self) -> str:
        """What chance and the pixel summary say of the estimator's AUC or R²."""
        name, chance = ("AUC", 0.5) if "AUC" in self.scores else ("R²", 0.0)
        ours, subject = self.scores[name], f"{self.name}'s {name}"
        if not ours.low > chance:
            return f"{subject} is not clearly better than chance."
        if self.summary_scores is None:
            return f"{subject} is better than chance."
        theirs = self.summary_scores[name]
        if theirs.value >= ours.low:
            return (
                f"{subject} is not clearly above the pixel summary's: brightness and "
                "contrast alone may explain much of the result."
            )
        if theirs.low > chance:
            doubt = ", though the intervals overlap" if theirs.high >= ours.low else ""
            return f"Brightness and contrast alone predict something. {subject} is higher{doubt}."
        return f"Brightness and contrast alone do not reach {subject}."


def _table(columns: dict[str, dict[str, Score] | None]) -> list[str]:
    shown = {title: scores for title, scores in columns.items() if scores is not None}
    names = next(iter(shown.values()))
    rows = [["", *shown], *([n, *(str(scores[n]) for scores in shown.values())] for n in names)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
