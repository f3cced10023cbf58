"""`imtl features`: one row of named features for each image or tile."""

import argparse
from typing import Any

from imtl_jax.cli import flags, runtime
from imtl_jax.cli.tables import rounded, write_table
from imtl_jax.estimators.base import model_of
from imtl_jax.model.inputs import read_new
from imtl_jax.model.predicting import features_of
from imtl_jax.notes import inform
from imtl_jax.study.preparing import prepare


def run(arguments: argparse.Namespace) -> None:
    runtime.check_outputs([arguments.output], [*arguments.data, arguments.model, arguments.mask])
    runtime.start(arguments)
    if arguments.model:
        for name in (*flags.LAYER_SETTINGS, "tile"):
            if getattr(arguments, name) is not None:
                raise ValueError(f"--{name} cannot be given with --model, which has its own")
        model, stated = flags.stored_model(arguments, False), runtime.reading_from(arguments, False)
        study = read_new(model, arguments.data, stated, bags=False, covariates=False)
        study = prepare(study, model.grid.usual, new=True)
        features = features_of(model, study.images)
    else:
        study = flags.read_training(arguments, labelled=False)
        features = (transformer := flags.new_estimator(arguments, study)).fit_transform(study)
        model = model_of(transformer)
    assert study.table is not None
    columns: dict[str, Any] = {"path": study.paths}
    if study.recipe.tile and study.cut is not None:
        columns["tile"] = study.cut.numbers()
    columns |= zip(model.columns(model.modalities).names, map(rounded, features.T), strict=True)
    write_table(arguments.output, columns, study.table.others, list(study.sources[:, None]))
    if arguments.output:
        inform(
            f"wrote {len(features)} row(s) of {features.shape[1]} features to {arguments.output}"
        )
