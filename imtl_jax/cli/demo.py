"""`imtl demo`: faint spots under a strong background, found from 100 simulated images."""

import argparse
import logging

import numpy as np

import imtl_jax as imtl
from imtl_jax.cli import runtime
from imtl_jax.cli.inputs import Preparation, describe
from imtl_jax.cli.report import write_report
from imtl_jax.data.studies.dataset import Dataset
from imtl_jax.evaluation.api import assess
from imtl_jax.evaluation.cases import Cases
from imtl_jax.evaluation.folds import Folds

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
    method = f"after training on {TRAINING} others"
    split = Folds([subjects[TRAINING:]], None, [])
    result = assess(model, Cases(dataset.images, labels), split, preparation.positive, method)
    print(result)
    tested = dataset.subset(split.tests[0])
    write_report(arguments.report, "Simulated images", tested, preparation, result)
