"""A map of a model's predictions over an image that is larger than its grid."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from imtl_jax.formats.heat_maps import HeatMap
from imtl_jax.images.grid import describe_spacing
from imtl_jax.images.images import Images
from imtl_jax.images.tiles import along_each_axis, tiles
from imtl_jax.model.inputs import check_modalities, reading_for
from imtl_jax.model.predicting import predict
from imtl_jax.model.record import Model
from imtl_jax.notes import GridWarning, gathered, inform, tell, warn
from imtl_jax.study.reading import study_of
from imtl_jax.study.record import Study
from imtl_jax.tables.reading import Reading
from imtl_jax.tables.spacing import parse_size
from imtl_jax.tables.table import Table

_WINDOWS_AT_ONCE = 1024
_NEIGHBOURHOOD = 2048  # Windows are visited by squares of this side, so that cached blocks serve.


class Scan(NamedTuple):
    image: Images  # The one that was scanned, as its file has it.
    heat: HeatMap
    names: list[str]  # (K,) what each map shows
    values: np.ndarray  # (windows, K)


def scan(
    model: Model, files: Sequence[Path], stated: Reading, stride: Sequence[int] | None
) -> Scan:
    """Of one file, or of one a modality. By default, windows are half a window apart."""
    if stated.spacing:
        parse_size(stated.spacing)  # There is no table whose column it could name.
    reading = reading_for(model, stated)._replace(labelled=False, lazy=True)
    study = study_of(Table([str(files[0])], [files if files[1:] else files[0]]), reading, files[0])
    check_modalities(model, study.images)
    mask, grid, name = study.recipe.mask, model.grid, study.paths[0]
    if mask is None and model.recipe.mask is not None:
        warn("the model was trained under a mask, but none was given for this image")
    image = study.images.under(mask)
    if grid.usual is not None and np.isnan(image.spacings).all():
        warn(
            f"{name} states no spacing, and is taken to have the usual "
            f"{describe_spacing(grid.usual)}"
        )
        image = dataclasses.replace(image, spacings=np.array([grid.usual]))
    if ((sizes := image.sizes_at(grid.spacing)) != image.shapes).any():
        own, wanted = map(describe_spacing, (image.spacings[0], grid.spacing))
        inform(f"{name} is brought from {own} to the model's {wanted}")

    steps = along_each_axis(
        stride or [(s + 1) // 2 for s in grid.shape], len(grid.shape), "the stride"
    )
    cut = tiles(image, sizes, grid.shape, steps)
    cut = cut.keep(np.lexsort((cut.corners // _NEIGHBOURHOOD).T[::-1]))
    windows = image.windows(cut)
    spacing = np.nan if grid.spacing is None else grid.spacing
    windows = dataclasses.replace(windows, spacings=np.full(windows.spacings.shape, spacing))
    quiet = model._replace(options=model.options._replace(verbose=False))
    runs = np.array_split(np.arange(len(windows)), -(-len(windows) // _WINDOWS_AT_ONCE))
    with gathered(hold=True, drop=lambda note: note.kind is GridWarning) as notes:
        progress = tqdm(runs, "scanning", disable=not model.options.verbose, leave=False)
        values = np.concatenate([predict(quiet, Study(windows.take(run))) for run in progress])
    tell({note.kind: note for note in notes}.values())  # One of each kind, not one for each run.

    names = [f"predicted {model.recipe.response}"]
    if model.classes is not None:
        classes, positive = model.classes.tolist(), model.recipe.positive
        chosen = classes if positive is None else [positive]
        names, values = (
            [f"probability of {c}" for c in chosen],
            values[:, [*map(classes.index, chosen)]],
        )
    counted = None if mask is None else mask.max(axis=0)
    heat = HeatMap(values, cut.corners, grid.shape, sizes[0], image.shapes[0].tolist(), counted)
    return Scan(study.images, heat, names, values)
