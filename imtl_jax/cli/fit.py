"""`imtl fit`: train on every subject and save the model."""

import argparse

import jax
import numpy as np
from sklearn.base import clone

import imtl_jax as imtl
from imtl_jax.cli import runtime
from imtl_jax.cli.assessment import cross_validate
from imtl_jax.cli.inputs import read_training
from imtl_jax.cli.models import describe_model, new_model, train
from imtl_jax.evaluation.folds import check_labels, make_folds


def run(arguments: argparse.Namespace) -> None:
    runtime.start(arguments)
    writer = jax.process_index() == 0
    if writer:
        runtime.check_outputs([arguments.model, arguments.report], [arguments.data, arguments.mask])
    dataset, preparation = read_training(arguments)
    labels = np.asarray(dataset.labels)
    check_labels(labels)
    if arguments.report:  # Too few groups are refused before the long work.
        make_folds(labels, dataset.groups, arguments.folds, arguments.seed)
    untrained = new_model(arguments, labels)
    model = train(clone(untrained).set_params(checkpoint=arguments.checkpoint), dataset)
    model.metadata_.update(preparation._asdict())
    if writer:
        imtl.save(model, arguments.model)
        print(f"Saved {arguments.model}: {describe_model(model)}", flush=True)
    if arguments.report:
        # Scores on the subjects that trained the model, or that tuned it, would flatter it.
        result = cross_validate(untrained, dataset, preparation, arguments)
        if writer:
            from imtl_jax.cli.report import write_report  # Matplotlib is slow to import.

            print(result)
            title = arguments.data.resolve().name
            write_report(arguments.report, title, dataset, preparation, result, model)
