"""`imtl demo`: faint spots under a strong background, found from 100 simulated images."""

import argparse
import logging

import numpy as np

import imtl_jax as imtl
from imtl_jax.cli import runtime
from imtl_jax.cli.inputs import describe
from imtl_jax.cli.preparation import Preparation
from imtl_jax.cli.report import write_report
from imtl_jax.data.studies.dataset import Dataset
from imtl_jax.evaluation.assessing import assess
from imtl_jax.evaluation.cases import Cases
from imtl_jax.evaluation.held_out import hold_out
from imtl_jax.evaluation.metrics import Task
from imtl_jax.evaluation.scores import Scorer

TRAINING, TESTING, SIDE = 100, 100, 64
RANK = 12  # Three background layers in each of the four modalities.

_log = logging.getLogger(__name__)


def run(arguments: argparse.Namespace) -> None:
    runtime.check_outputs([arguments.report], [])
    runtime.start(arguments)
    subjects = np.arange(TRAINING + TESTING)
    simulation = imtl.simulate_hidden_signal(arguments.seed, len(subjects), size=SIDE)
    labels = np.array(["normal", "cancer"])[simulation.labels]
    names = np.array([f"subject {n}" for n in subjects])
    dataset = Dataset(simulation.images, None, labels, None, names, subjects, None)
    preparation = Preparation(positive="cancer")
    _log.info("simulated %s", describe(dataset, preparation))
    model = imtl.IMTLClassifier(
        rank=RANK, random_state=arguments.seed, verbose=runtime.show_progress()
    )
    cases, folds = Cases(dataset.images, labels), [(subjects[:TRAINING], subjects[TRAINING:])]
    trials, method = hold_out(model, cases, folds), f"after training on {TRAINING} others"
    scorer = Scorer(Task(np.unique(labels), "cancer"), labels[TRAINING:], None, crossed=False)
    result = assess(model, cases, dataset.own_grids(), folds, trials, scorer, method)
    print(result)
    tested = dataset.subset(subjects[TRAINING:])
    write_report(arguments.report, "Simulated images", tested, preparation, result)
