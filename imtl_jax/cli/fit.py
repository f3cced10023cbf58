"""`imtl fit`: train on every subject and save the model."""

import argparse

import jax
import numpy as np

import imtl_jax as imtl
from imtl_jax.cli import evaluate, flags, runtime
from imtl_jax.estimators.base import model_of
from imtl_jax.evaluation.folds import check_labels, make_folds
from imtl_jax.heads.bags import Bags


def run(arguments: argparse.Namespace) -> None:
    runtime.start(arguments)
    writer = jax.process_index() == 0
    if writer:
        runtime.check_outputs([arguments.model, arguments.report], [arguments.data, arguments.mask])
    study = flags.read_training(arguments)
    subjects = study.take(Bags.of(study.bags, len(study)).first)
    check_labels(labels := np.asarray(subjects.labels))
    assessed = arguments.report or arguments.permutations or arguments.batch
    if assessed:  # Too few groups are refused before the long work.
        make_folds(labels, subjects.groups, arguments.folds, arguments.seed)
    model = (
        flags.new_estimator(arguments, study).set_params(checkpoint=arguments.checkpoint).fit(study)
    )
    if writer:
        imtl.save(model, arguments.model)
        print(f"Saved {arguments.model}: {model_of(model)}", flush=True)
    if assessed:  # Scores on the subjects that trained the model, or that tuned it, would flatter.
        result = evaluate.cross_validate(arguments, study)
        if writer:
            evaluate.show(arguments, study, result, model)
