"""`imtl predict`: one row of CSV for each new image, or for each group."""

import argparse

import numpy as np

from imtl_jax.cli import flags, runtime
from imtl_jax.cli.tables import prediction_columns, write_table
from imtl_jax.heads.bags import Bags
from imtl_jax.model.inputs import read_new
from imtl_jax.model.predicting import novelty_of, predict
from imtl_jax.notes import inform
from imtl_jax.study.preparing import prepare


def run(arguments: argparse.Namespace) -> None:
    runtime.check_outputs([arguments.output], [*arguments.data, arguments.model, arguments.mask])
    runtime.start(arguments)
    model = flags.stored_model(arguments)
    stated = runtime.reading_from(arguments, labelled=False)._replace(
        per_group=bool(arguments.group)
    )
    study = read_new(model, arguments.data, stated)
    assert study.table is not None
    subjects, bags = prepare(study, model.grid.usual, new=True), Bags.of(study.bags, len(study))
    by_folder = study.bags is not None and not study.table.rows
    columns = {"path": bags.names if by_folder else study.paths[bags.first]}
    columns |= prediction_columns(predict(model, subjects)[bags.first], model.classes)
    columns["unusual"] = np.full(len(bags.first), None)
    if model.novelty is not None:  # A group is unusual if any of its images is.
        columns["unusual"] = (np.bincount(bags.index, novelty_of(model, subjects) > 1) > 0).astype(
            int
        )
    write_table(arguments.output, columns, study.table.others, bags.members())
    if arguments.output:
        inform(f"wrote {len(bags.first)} prediction(s) to {arguments.output}")
