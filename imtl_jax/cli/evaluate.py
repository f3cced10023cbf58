"""`imtl evaluate`: how well the method predicts subjects that it has not seen."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import imtl_jax as imtl
from imtl_jax.cli import flags, runtime
from imtl_jax.cli.tables import prediction_columns, write_table
from imtl_jax.notes import inform
from imtl_jax.study.record import Study


def run(arguments: argparse.Namespace) -> None:
    runtime.check_outputs([arguments.report, arguments.output], [arguments.data, arguments.mask])
    runtime.start(arguments)
    study = flags.read_training(arguments)
    result = cross_validate(arguments, study)
    if arguments.output:
        _write_predictions(arguments.output, study, result)
    show(arguments, study, result)


def cross_validate(arguments: argparse.Namespace, study: Study) -> imtl.Evaluation:
    options = {"folds": arguments.folds, "permutations": arguments.permutations}
    estimator = flags.new_estimator(arguments, study)
    return imtl.evaluate(estimator, study, **options, random_state=arguments.seed)


def show(
    arguments: argparse.Namespace, study: Study, result: imtl.Evaluation, saved: Any = None
) -> None:
    print(result)
    if arguments.report:
        from imtl_jax.cli.report import write_report  # Matplotlib is slow to import.

        write_report(arguments.report, arguments.data.resolve().name, study, result, saved)


def _write_predictions(path: Path, study: Study, result: imtl.Evaluation) -> None:
    """A row for whatever the scores count: an image, a tile or a group. Folds count from 1."""
    values = result.predictions[:, None] if result.probabilities is None else result.probabilities
    columns = {"path": study.paths} | prediction_columns(values, result.classes)
    columns |= {"label": result.labels, "fold": result.folds + 1}
    if study.recipe.grouped:
        columns["group"] = study.groups if study.bags is None else study.bags
    if study.batch is not None:
        columns["batch"] = study.batch
    write_table(path, {name: np.asarray(c)[result.subjects] for name, c in columns.items()}, (), ())
    inform(f"wrote {len(result.subjects)} held-out prediction(s) to {path}")
