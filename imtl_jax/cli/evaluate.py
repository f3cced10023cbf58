"""`imtl evaluate`: how well the method predicts subjects that it has not seen."""

import argparse

import numpy as np

from imtl_jax.cli import runtime
from imtl_jax.cli.assessment import cross_validate
from imtl_jax.cli.inputs import read_training
from imtl_jax.cli.models import new_model


def run(arguments: argparse.Namespace) -> None:
    runtime.check_outputs([arguments.report], [arguments.data, arguments.mask])
    runtime.start(arguments)
    dataset, preparation = read_training(arguments)
    model = new_model(arguments, np.asarray(dataset.labels))
    result = cross_validate(model, dataset, preparation, arguments)
    print(result)
    if arguments.report:
        from imtl_jax.cli.report import write_report  # Matplotlib is slow to import.

        title = arguments.data.resolve().name
        write_report(arguments.report, title, dataset, preparation, result)
