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
from imtl_jax.heads.bags import Bags


def run(arguments: argparse.Namespace) -> None:
    runtime.start(arguments)
    writer = jax.process_index() == 0
    if writer:
        runtime.check_outputs([arguments.model, arguments.report], [arguments.data, arguments.mask])
    dataset, preparation = read_training(arguments)
    labels = np.asarray(dataset.labels)
    subjects = dataset.subset(Bags.of(dataset.bags, len(labels)).first)
    check_labels(np.asarray(subjects.labels))
    assessed = arguments.report or arguments.permutations or arguments.batch
    if assessed:  # Too few groups are refused before the long work.
        make_folds(np.asarray(subjects.labels), subjects.groups, arguments.folds, arguments.seed)
    untrained = new_model(arguments, labels, preparation.positive)
    model = train(clone(untrained).set_params(checkpoint=arguments.checkpoint), dataset)
    model.metadata_.update(preparation._asdict())
    if writer:
        imtl.save(model, arguments.model)
        print(f"Saved {arguments.model}: {describe_model(model)}", flush=True)
    if assessed:
        # Scores on the subjects that trained the model, or that tuned it, would flatter it.
        result = cross_validate(untrained, dataset, preparation, arguments)
        if writer:
            print(result)
        if writer and arguments.report:
            from imtl_jax.cli.report import write_report  # Matplotlib is slow to import.

            title = arguments.data.resolve().name
            write_report(arguments.report, title, dataset, preparation, result, model)
