"""`imtl features`: one row of named features for each image or tile."""

import argparse
import dataclasses
import logging
from typing import Any

import numpy as np

from imtl_jax.cli import inputs, runtime
from imtl_jax.cli.models import LAYER_SETTINGS, load_model, new_model
from imtl_jax.cli.preparation import Preparation
from imtl_jax.cli.tables import rounded, write_table
from imtl_jax.data.studies.study import read_study

_log = logging.getLogger(__name__)


def run(arguments: argparse.Namespace) -> None:
    runtime.check_outputs([arguments.output], [*arguments.data, arguments.model, arguments.mask])
    runtime.start(arguments)
    if arguments.model:
        for name in (*LAYER_SETTINGS, "tile"):
            if getattr(arguments, name) is not None:
                raise ValueError(f"--{name} cannot be given with --model, which has its own")
        model = load_model(arguments, predicting=False)
        study, dataset = inputs.read_new(model, arguments)
        tiled = Preparation.of(model).tiled
    else:
        reading = dataclasses.replace(inputs.reading_from(arguments), labelled=False)
        study, tiled = read_study(arguments.data, reading), arguments.tile is not None
        mask = inputs.read_mask(arguments.mask, study, arguments.axes)
        dataset = inputs.cut(study, arguments.size, arguments.tile, mask)
        _log.info("%s", inputs.describe(dataset, Preparation(tiled=tiled, resize=arguments.resize)))
        model = new_model(arguments, None).fit(dataset.own_grids())
    features = model.transform(dataset.own_grids())

    columns: dict[str, Any] = {"path": dataset.paths}
    if tiled:
        columns["tile"] = np.arange(len(features)) - np.searchsorted(
            dataset.sources, dataset.sources
        )
    columns |= zip(model.get_feature_names_out(), map(rounded, features.T), strict=True)
    write_table(arguments.output, columns, study.table.others, list(dataset.sources[:, None]))
    if arguments.output:
        _log.info("wrote %d row(s) of %d features to %s", *features.shape, arguments.output)
