"""Held-out predictions of the method and of the pixel summary, and their scores."""

import logging
from collections.abc import Sequence
from typing import Any, NamedTuple
from warnings import catch_warnings

import numpy as np
from sklearn.base import clone
from tqdm import tqdm

from imtl_jax.cli import models
from imtl_jax.cli.inputs import Preparation
from imtl_jax.cli.runtime import show_progress
from imtl_jax.data.studies.dataset import Dataset
from imtl_jax.evaluation.folds import Folds
from imtl_jax.evaluation.scores import Score, classification_scores, regression_scores
from imtl_jax.heads.folds import DividedGroupWarning

_log = logging.getLogger(__name__)


class Assessment(NamedTuple):
    """No model here has seen the subjects that it predicts, not even in tuning."""

    dataset: Dataset  # The n held-out subjects.
    outputs: np.ndarray  # (n, classes) probabilities, or (n, 1) responses
    models: list[Any]  # One a fold.
    folds: np.ndarray  # (n,) the model that predicted each subject
    scores: dict[str, Score]
    summary_scores: dict[str, Score]
    method: str  # How subjects were held out, in words.
    warnings: list[str]


def cross_validate(
    model: Any, dataset: Dataset, preparation: Preparation, folds: Folds
) -> Assessment:
    for warning in folds.warnings:
        _log.warning("%s", warning)
    method = f"{len(folds.tests)}-fold cross-validation"
    if dataset.groups is not None:
        whole = len(np.unique(dataset.groups)) == len(np.unique(np.asarray(folds.groups)))
        method += ", groups kept whole" if whole else ", not all groups kept whole"
    dataset = dataset._replace(groups=folds.groups)
    return assess(model, dataset, preparation, folds.tests, method, folds.warnings)


def assess(
    model: Any,
    dataset: Dataset,
    preparation: Preparation,
    tests: Sequence[np.ndarray],
    method: str,
    warnings: Sequence[str] = (),
) -> Assessment:
    """For each of `tests`, tunes and trains on all the other subjects, and predicts these."""
    fitted, ours, theirs = [], [], []
    for test in tqdm(tests, "folds", leave=False, disable=len(tests) == 1 or not show_progress()):
        seen = dataset.subset(np.setdiff1d(np.arange(len(dataset.paths)), test))
        # It would describe a fold, not the user's data, and cannot flatter held-out scores.
        with catch_warnings(action="ignore", category=DividedGroupWarning):
            fitted.append(models.train(clone(model), seen))
            summary = models.train_pixel_summary(seen)
        ours.append(models.outputs(fitted[-1], dataset.subset(test)))
        theirs.append(models.outputs(summary, dataset.subset(test)))
    held_out, outputs = dataset.subset(np.concatenate(tests)), np.concatenate(ours)
    return Assessment(
        held_out,
        outputs,
        fitted,
        np.repeat(np.arange(len(tests)), list(map(len, tests))),
        _score(held_out, outputs, preparation),
        _score(held_out, np.concatenate(theirs), preparation),
        method,
        list(warnings),
    )


def print_scores(assessment: Assessment, preparation: Preparation) -> None:
    count, unit = len(assessment.outputs), "tiles" if preparation.tiled else "images"
    print(f"Test scores on {count:,} {unit} ({assessment.method}), with 95% intervals")
    if preparation.positive is not None:
        print(f"Positive class: {preparation.positive}")
    rows = [("", "IMTL", "pixel summary")]
    rows += [(k, str(v), str(assessment.summary_scores[k])) for k, v in assessment.scores.items()]
    first, second = (max(len(row[i]) for row in rows) for i in range(2))
    for name, ours, theirs in rows:
        print(f"{name:{first}}   {ours:{second}}   {theirs}")
    print(verdict(assessment))


def verdict(assessment: Assessment) -> str:
    """What the pixel summary's score says of ours, judged by AUC or R²."""
    name, chance = ("AUC", 0.5) if "AUC" in assessment.scores else ("R²", 0.0)
    ours, theirs = assessment.scores[name], assessment.summary_scores[name]
    if not ours.low > chance:
        return f"IMTL's {name} is not clearly better than chance."
    if theirs.value >= ours.low:
        return (
            f"IMTL's {name} is not clearly above the pixel summary's: brightness and "
            "contrast alone may explain much of the result."
        )
    if theirs.low > chance:
        doubt = ", though the intervals overlap" if theirs.high >= ours.low else ""
        return f"Brightness and contrast alone predict something. IMTL's {name} is higher{doubt}."
    return f"Brightness and contrast alone do not reach IMTL's {name}."


def _score(dataset: Dataset, outputs: np.ndarray, preparation: Preparation) -> dict[str, Score]:
    labels = np.asarray(dataset.labels)
    if labels.dtype.kind == "f":
        return regression_scores(labels, outputs[:, 0], dataset.groups)
    return classification_scores(labels, outputs, dataset.groups, preparation.positive)
