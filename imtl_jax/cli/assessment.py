"""From the flags of `evaluate` and `fit` to the library's `evaluate`."""

import argparse
import dataclasses
from typing import Any

from imtl_jax.cli.inputs import Preparation
from imtl_jax.data.studies.dataset import Dataset
from imtl_jax.evaluation.api import evaluate
from imtl_jax.evaluation.result import Evaluation


def cross_validate(
    model: Any, dataset: Dataset, preparation: Preparation, arguments: argparse.Namespace
) -> Evaluation:
    result = evaluate(
        model,
        dataset.images,
        dataset.labels,
        groups=dataset.groups,
        observed=dataset.observed,
        modalities=dataset.modalities,
        folds=arguments.folds,
        positive=preparation.positive,
        random_state=arguments.seed,
    )
    return dataclasses.replace(result, unit="tiles") if preparation.tiled else result
