"""`imtl demo`: faint spots under a strong background, found from 100 simulated images."""

import argparse

import numpy as np

import imtl_jax as imtl
from imtl_jax.cli import runtime
from imtl_jax.cli.report import write_report
from imtl_jax.evaluation.assessing import assess
from imtl_jax.evaluation.cases import Cases
from imtl_jax.evaluation.held_out import hold_out
from imtl_jax.evaluation.metrics import Task
from imtl_jax.evaluation.scores import Scorer
from imtl_jax.images.arrays import from_arrays
from imtl_jax.notes import inform
from imtl_jax.study.record import Recipe, Study

TRAINING, TESTING, SIDE = 100, 100, 64
RANK = 12  # Three background layers in each of the four modalities.


def run(arguments: argparse.Namespace) -> None:
    runtime.check_outputs([arguments.report], [])
    runtime.start(arguments)
    subjects = np.arange(TRAINING + TESTING)
    simulation = imtl.simulate_hidden_signal(arguments.seed, len(subjects), size=SIDE)
    labels = np.array(["normal", "cancer"])[simulation.labels]
    images = Study(from_arrays(simulation.images), recipe=Recipe(positive="cancer"))
    study = images.replace(labels=labels)
    inform(f"simulated {'; '.join(study.facts())}")
    model = imtl.IMTLClassifier(
        rank=RANK, random_state=arguments.seed, verbose=runtime.show_progress()
    )
    cases, folds = Cases(images, labels), [(subjects[:TRAINING], subjects[TRAINING:])]
    trials, method = hold_out(model, cases, folds), f"after training on {TRAINING} others"
    scorer = Scorer(Task(np.unique(labels), "cancer"), labels[TRAINING:], None, crossed=False)
    result = assess(model, cases, images, folds, trials, scorer, method)
    print(result)
    write_report(arguments.report, "Simulated images", study.take(subjects[TRAINING:]), result)
