"""From the flags of `evaluate` and `fit` to the library's `evaluate`."""

import argparse
import dataclasses
import logging
from typing import Any

from imtl_jax.cli.preparation import Preparation
from imtl_jax.data.studies.dataset import Dataset
from imtl_jax.evaluation.api import evaluate
from imtl_jax.evaluation.folds import NO_GROUPS
from imtl_jax.evaluation.result import Evaluation

_log = logging.getLogger(__name__)


def cross_validate(
    model: Any, dataset: Dataset, preparation: Preparation, arguments: argparse.Namespace
) -> Evaluation:
    notes = list(dataset.notes)
    if dataset.groups is not None and not (preparation.grouped or preparation.tiled):
        notes.append(NO_GROUPS)  # Only copies made these groups.
        _log.warning("%s", NO_GROUPS)
    result = evaluate(
        model,
        dataset.images,
        dataset.labels,
        groups=dataset.groups,
        bags=dataset.bags,
        covariates=dataset.covariates,
        batch=dataset.batch,
        permutations=arguments.permutations,
        observed=dataset.observed,
        spacing=dataset.spacing,
        modalities=dataset.modalities,
        folds=arguments.folds,
        positive=preparation.positive,
        random_state=arguments.seed,
    )
    unit = "tiles" if preparation.tiled else "images"
    if dataset.bags is not None:
        unit = "groups" if preparation.grouped else "images"
    return dataclasses.replace(result, unit=unit, warnings=[*notes, *result.warnings])
