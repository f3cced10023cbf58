"""`imtl evaluate`: how well the method predicts subjects that it has not seen."""

import argparse
import logging
from pathlib import Path
from typing import Any

import numpy as np

from imtl_jax.cli import runtime
from imtl_jax.cli.assessment import cross_validate
from imtl_jax.cli.inputs import read_training
from imtl_jax.cli.models import new_model
from imtl_jax.cli.preparation import Preparation
from imtl_jax.cli.tables import rounded, write_table
from imtl_jax.data.studies.dataset import Dataset
from imtl_jax.evaluation.result import Evaluation

_log = logging.getLogger(__name__)


def run(arguments: argparse.Namespace) -> None:
    runtime.check_outputs([arguments.report, arguments.output], [arguments.data, arguments.mask])
    runtime.start(arguments)
    dataset, preparation = read_training(arguments)
    model = new_model(arguments, np.asarray(dataset.labels), preparation.positive)
    result = cross_validate(model, dataset, preparation, arguments)
    if arguments.output:
        _write_predictions(arguments.output, dataset, preparation, result)
    print(result)
    if arguments.report:
        from imtl_jax.cli.report import write_report  # Matplotlib is slow to import.

        write_report(arguments.report, arguments.data.resolve().name, dataset, preparation, result)


def _write_predictions(
    path: Path, dataset: Dataset, preparation: Preparation, result: Evaluation
) -> None:
    """A row for whatever the scores count: an image, a tile or a group. Folds count from 1."""
    columns: dict[str, Any] = {"path": dataset.paths, "prediction": result.predictions}
    if result.classes is None or result.probabilities is None:
        columns["prediction"] = rounded(result.predictions)
    else:
        for name, column in zip(result.classes, result.probabilities.T, strict=True):
            columns[f"probability_{name}"] = rounded(column)
    columns |= {"label": result.labels, "fold": result.folds + 1}
    if preparation.grouped:
        columns["group"] = dataset.groups if dataset.bags is None else dataset.bags
    if dataset.batch is not None:
        columns["batch"] = dataset.batch
    write_table(path, {name: np.asarray(c)[result.subjects] for name, c in columns.items()}, (), ())
    _log.info("wrote %d held-out prediction(s) to %s", len(result.subjects), path)
