"""What an evaluation found."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from imtl_jax.evaluation import wording
from imtl_jax.evaluation.batches import BatchCheck
from imtl_jax.evaluation.chance import Chance
from imtl_jax.evaluation.metrics import Task
from imtl_jax.evaluation.scores import Score


class CovariateCheck(NamedTuple):
    """Scores by name, on the same folds as those of images and covariates together."""

    names: list[str]
    alone: dict[str, Score]
    images_alone: dict[str, Score]
    gain: Score  # The AUC or R² of both, less that of the covariates alone.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """Held-out predictions and their scores. Printing it gives what `imtl evaluate` prints.

    Arrays have a row for each image, in the order of `X`. With bags it is that of its bag.

    Attributes:
        scores: By name, each with a `value` and the `low` and `high` ends of its 95% interval.
        predictions: `(N,)` held-out classes or responses.
        probabilities: `(N, K)` in the order of `classes`; None if the estimator gives none.
        labels: `(N,)` the true classes or responses.
        folds: `(N,)` the fold, from 0, in which each image was held out.
        subjects: The rows that the scores count: all, or the first of each bag.
        models: The fitted estimator of each fold.
        summary_scores: The pixel summary's on the same folds; None if it was not scored.
        task: The `classes` and the `positive` one.
        name: The estimator's.
        method: How images were held out.
        unit: What the scores count.
        prevalence: Each class's share, if the estimator was given them.
        chance: The permutation test, if there was one.
        covariates: Their scores `alone`, those of the `images_alone`, and the images' `gain`.
        batches: The scores of the batch `alone`, with each `held_out`, and of `each`.
        warnings: What the design of the study leaves in doubt.
    """

    scores: dict[str, Score]
    predictions: np.ndarray
    probabilities: np.ndarray | None
    labels: np.ndarray
    folds: np.ndarray
    subjects: np.ndarray
    models: list[Any]
    summary_scores: dict[str, Score] | None
    task: Task
    name: str  # Of the estimator.
    method: str  # How images were held out.
    unit: str  # What the scores count.
    prevalence: dict[Any, float] | None = None
    chance: Chance | None = None
    covariates: CovariateCheck | None = None
    batches: BatchCheck | None = None
    warnings: list[str] = dataclasses.field(default_factory=list)

    @property
    def classes(self) -> np.ndarray | None:
        """`(K,)`, or None for a response."""
        return self.task.classes

    @property
    def positive(self) -> Any:
        """Of two classes, the one that sensitivity is about."""
        return self.task.positive

    @property
    def p_value(self) -> float | None:
        """That of the permutation test, or None without one."""
        return None if self.chance is None else self.chance.p_value

    def __repr__(self) -> str:
        return wording.summary(self)
