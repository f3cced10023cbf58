"""`imtl predict`: one row of CSV for each new image."""

import argparse
import logging
from typing import Any

import numpy as np

from imtl_jax.cli import inputs, runtime
from imtl_jax.cli.models import load_model, outputs
from imtl_jax.data.formats.stored import describe_shape
from imtl_jax.data.studies.dataset import Dataset, make_dataset
from imtl_jax.data.studies.spreadsheet import write_csv
from imtl_jax.data.studies.study import Study, read_study
from imtl_jax.data.studies.tiles import along_each_axis

_log = logging.getLogger(__name__)


def run(arguments: argparse.Namespace) -> None:
    runtime.check_outputs([arguments.output], [*arguments.data, arguments.model, arguments.mask])
    runtime.start(arguments)
    model = load_model(arguments)
    reading = inputs.reading_for(model, arguments)
    study = read_study(arguments.data, reading)
    mask = inputs.read_mask(arguments.mask, study, reading.axes)
    dataset = _prepare(study, model, arguments, inputs.recall_mask(model) if mask is None else mask)
    _point_out_missing(study)
    each = outputs(model, dataset)
    means = np.zeros((len(study.paths), each.shape[1]))  # Over an image's tiles, if it has any.
    np.add.at(means, dataset.sources, each)
    means /= np.bincount(dataset.sources)[:, None]
    header: list[object] = ["path", "prediction"]
    columns: list[Any] = [study.paths]
    if hasattr(model, "classes_"):
        header += [f"probability_{name}" for name in model.classes_]
        columns.append(model.classes_[means.argmax(axis=1)].tolist())
    columns += [[float(f"{value:.7g}") for value in column] for column in means.T]
    write_csv(arguments.output, [header, *zip(*columns, strict=True)])
    if arguments.output:
        _log.info("wrote %d prediction(s) to %s", len(means), arguments.output)


def _point_out_missing(study: Study) -> None:
    """A cell left empty by mistake would otherwise change a prediction without a word."""
    if len(study.observed.shape) > 2:
        return
    missing = ~np.asarray(study.observed[...], bool)[:, study.channels]
    for m in np.flatnonzero(missing.any(axis=0)):
        _log.warning(
            "%s is missing for %d subject(s), such as %s; they are predicted without it",
            study.modalities[m] if study.modalities else f"modality {m + 1}",
            missing[:, m].sum(),
            study.paths[missing[:, m].argmax()],
        )


def _prepare(
    study: Study, model: Any, arguments: argparse.Namespace, mask: np.ndarray | None
) -> Dataset:
    """Brings the images to the model's size as in training, or says why they do not fit."""
    inputs.check_modalities(study, model)
    preparation, size = inputs.Preparation.of(model), tuple(model.image_shape_[1:])
    if arguments.size is not None:
        if along_each_axis(arguments.size, len(size), "--size") != size:
            raise ValueError(f"--size must be the model's, {describe_shape(size)}")
    elif preparation.tiled:
        return make_dataset(study, tile=size, mask=mask)
    elif not preparation.resized:
        for path, shape in zip(study.paths, study.shapes.tolist(), strict=True):
            if tuple(shape) != size:
                raise ValueError(
                    f"{path} is {describe_shape(shape)}, but the model takes "
                    f"{describe_shape(size)}; crop or pad it with --size {describe_shape(size)}, "
                    "or use 'imtl scan' on a larger image"
                )
    return make_dataset(study, size=size, mask=mask)
