"""`imtl predict`: one row of CSV for each new image, or for each group."""

import argparse
import logging
from pathlib import Path
from typing import Any

import numpy as np

from imtl_jax.cli import inputs, runtime
from imtl_jax.cli.models import load_model, outputs, set_prevalence
from imtl_jax.cli.preparation import Preparation
from imtl_jax.cli.tables import rounded, write_table
from imtl_jax.data.studies.checks import check_covariates
from imtl_jax.data.studies.dataset import Dataset
from imtl_jax.data.studies.faults import Faults
from imtl_jax.data.studies.study import Study
from imtl_jax.heads.bags import Bags

_log = logging.getLogger(__name__)


def run(arguments: argparse.Namespace) -> None:
    runtime.check_outputs([arguments.output], [*arguments.data, arguments.model, arguments.mask])
    runtime.start(arguments)
    model = load_model(arguments)
    preparation, classes = Preparation.of(model), getattr(model, "classes_", None)
    set_prevalence(model, arguments.prevalence, classes, preparation.positive)
    categories = {each.name: each.categories for each in model._rows.covariates}
    per_group = preparation.per_group or arguments.group is not None
    study, dataset = inputs.read_new(
        model, arguments, per_group=per_group, covariates=tuple(categories), categories=categories
    )
    names = _name_bags(study, preparation) if per_group else None
    bags = Bags.of(names, len(study.paths))
    if preparation.per_group:
        check_covariates(study, names, Faults())
    if per_group:
        dataset = dataset._replace(bags=bags.index[dataset.sources])

    each, rows = outputs(model, dataset), bags.index[dataset.sources]
    means = np.zeros((len(bags.first), each.shape[1]))  # Over an image's tiles, if it has any.
    np.add.at(means, rows, each)
    means /= np.bincount(rows)[:, None]
    paths = np.array(study.paths)[bags.first]
    columns: dict[str, Any] = {"path": paths if names is None or study.table.rows else bags.names}
    if classes is None:
        columns["prediction"] = rounded(means[:, 0])
    else:
        columns["prediction"] = classes[means.argmax(axis=1)]
        for name, column in zip(classes, means.T, strict=True):
            columns[f"probability_{name}"] = rounded(column)
    columns["unusual"] = _unusual(model, dataset, bags)
    write_table(arguments.output, columns, study.table.others, bags.members())
    if arguments.output:
        _log.info("wrote %d prediction(s) to %s", len(means), arguments.output)


def _name_bags(study: Study, preparation: Preparation) -> np.ndarray:  # (N,)
    """By the table's groups, or else as in training: a bag is a file, or a folder of images."""
    if study.groups is not None and (study.table.grouped or not preparation.grouped):
        return study.groups
    if not preparation.grouped:
        return np.array(study.paths)
    if study.table.rows or study.files is None:
        raise ValueError(
            f"the model gives one answer a group, but there is no column "
            f"{preparation.group or 'group'!r}; name the groups' column with --group"
        )
    folders = np.array([str(Path(path).parent) for path in study.paths])
    _log.info("the images of each folder are taken as one group: %d in all", len(set(folders)))
    return folders


def _unusual(model: Any, dataset: Dataset, bags: Bags) -> list[int | None]:
    """1 for a row with an unusual image, which a tiled one is if most of its tiles are."""
    if model._familiar is None:  # From release 1.
        return [None] * len(bags.first)
    odd = model.novelty(dataset.own_grids()) > 1
    images = np.bincount(dataset.sources, odd) > np.bincount(dataset.sources) / 2
    return (np.bincount(bags.index, images) > 0).astype(int).tolist()
