"""New images as a model's training images were: read by its recipe, cut, and laid on its grid."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from imtl_jax.formats.stored import describe_shape
from imtl_jax.heads.covariates import CovariatesLike
from imtl_jax.images import cache
from imtl_jax.images.arrays import from_arrays
from imtl_jax.images.grid import Grid, check_shape
from imtl_jax.images.image_files import ImageFiles
from imtl_jax.images.images import Cut, Images
from imtl_jax.model.options import Options
from imtl_jax.model.record import Model
from imtl_jax.notes import Faults, GridWarning, gathered, inform, option, warn
from imtl_jax.runtime.placement import Placement
from imtl_jax.study.assembling import check_bags
from imtl_jax.study.given import ImagesLike, as_study, with_given
from imtl_jax.study.preparing import prepare
from imtl_jax.study.reading import read
from imtl_jax.study.record import Study
from imtl_jax.tables.reading import Reading
from imtl_jax.tables.spacing import is_size

_NO_MASKS = "the training images each had a mask, but these have none"


def reading_for(model: Model, stated: Reading) -> Reading:
    """How to read new images: as in training, unless the user has stated otherwise."""
    recipe = model.recipe._replace(masks=model.recipe.masks or "skip")
    names = ("axes", "variable", "masks", "spacing", "group")
    remembered = {name: getattr(recipe, name) for name in names if getattr(stated, name) is None}
    return stated._replace(
        **remembered,
        remembered=tuple(remembered),
        expected_modalities=model.modalities,
        expected_count=model.image_shape[0],
        spaced=model.grid.spacing is not None,
        overrule=recipe.overruled or not is_size(remembered.get("spacing") or ""),
        align=recipe.release > 1,
        memory=model.options.memory or stated.memory,
    )


def read_new(
    model: Model,
    data: Sequence[Path],
    stated: Reading,
    kept: cache.Cache | None = None,
    bags: bool = True,
    covariates: bool = True,
) -> Study:
    """A study of whole images with the model's recipe, and with its `bags` and `covariates`."""
    recipe, per_group = model.recipe, bags and (stated.per_group or model.recipe.per_group)
    categories = {each.name: each.categories for each in model.rows.covariates if covariates}
    reading = reading_for(model, stated)._replace(
        covariates=tuple(categories),
        categories=categories,
        grouped=per_group or stated.labelled,
        per_group=False,
        lazy=bool(recipe.tile) and stated.size is None and recipe.release > 1,
    )
    study = read(data, reading, cache=kept)
    check_modalities(model, study.images)
    size, own = recipe.size or recipe.tile or model.grid.shape, study.recipe
    for name, given in (("size", own.size), ("tile", own.tile)):
        if given not in (None, size):
            raise ValueError(
                f"{option(name, python=name)} must be the model's, {describe_shape(size)}"
            )
    if own.size or own.tile:
        recipe = recipe._replace(size=own.size, tile=own.tile)
    if own.mask is not None:
        recipe = recipe._replace(mask=own.mask)
    _point_out_changes(model, study, stated)
    if per_group:
        study = study.replace(bags=_name_bags(model, study))
    if per_group and recipe.per_group:
        check_bags(study.replace(labels=None), Faults())
    return study.replace(recipe=recipe, origin=None)


def subjects_for(
    model: Model,
    X: ImagesLike,
    observed: ArrayLike | None = None,
    spacing: ArrayLike | None = None,
    covariates: CovariatesLike | None = None,
    predicting: bool = True,
    **columns: ArrayLike | None,
) -> Study:
    """What a caller gives, prepared for the model. The arguments are those of `with_given`.

    A study is read again by the model's recipe, mostly from its cache. A list of files is read by
    it too, but never tiled, so that features have a row for each file. An array is only masked.
    """
    recipe = model.recipe
    if isinstance(X, Study) and X.origin is not None:
        lacking = [
            predicting and each is None
            for each in (columns.get("bags", columns.get("bags_val")), covariates)
        ]
        with gathered(drop=lambda note: note in X.notes):
            study = read_new(model, *X.origin, X.images.cache, *lacking)
        if not np.array_equal(study.paths, X.paths):
            raise ValueError(
                "read as the model's training study was, this study has other images: either its "
                f"files have changed, or it must be read with {option('masks', recipe.masks)}"
            )
    elif isinstance(X, Study):
        study = as_study(X, reading_for(model, Reading()))
        study = study if X.prepared else study.replace(recipe=recipe)
    elif recipe.release < 3:  # It reads files with no options, and `ImageFiles` as an array.
        reading = reading_for(model, Reading())._replace(
            axes=None, variable=None, masks=None, spacing=None
        )
        study = as_study(
            Study(from_arrays(X)) if isinstance(X, ImageFiles) else X, reading, observed
        )
    else:
        study = as_study(X, reading_for(model, Reading()), observed)
        if not study.prepared:
            check_modalities(model, study.images)
            study = study.replace(recipe=recipe._replace(tile=None))
            if recipe.masks == "use" and observed is None and not study.images.has_masks:
                warn(_NO_MASKS)
        elif recipe.mask is not None and (study.images.shapes == recipe.mask.shape[1:]).all():
            study = study.replace(images=study.images.under(recipe.mask))
    study = with_given(study, observed, spacing, covariates, **columns)
    return prepare(study, model.grid.usual, new=True)


def place(images: Images, grid: Grid, options: Options, new: bool) -> tuple[Placement, Cut]:
    """The images on the grid and on the devices, with a warning of whatever that costs them."""
    for caution in grid.cautions(images, new):
        warn(caution, GridWarning)
    cut = grid.cut(images)
    # The cache's share of the memory comes from shapes alone, so that all processes agree on it.
    decoded = images.shapes.prod(axis=1) * (images.from_files and images.array is None)
    resampled = cut.sizes.prod(axis=1) * (cut.sizes != images.shapes).any(axis=1)
    cached = 8.0 * (decoded + resampled).sum() * images.present.shape[1]
    running = options.devices, options.memory, bool(options.verbose)
    return Placement(
        images.windows(cut), *running, min(cached, cache.SHARE * (options.memory or 0))
    ), cut


def place_new(model: Model, images: Images) -> tuple[Placement, Cut]:
    """`place`, for images that the model may not have been made for."""
    grid, resize = model.grid, model.options.resize
    check_shape(images, model.image_shape[0], grid, resize != "auto")
    grid = grid._replace(resize=resize) if grid.resize == "auto" else grid
    return place(images, grid, model.options, new=True)


def check_modalities(model: Model, images: Images) -> None:
    count, *size = model.image_shape
    if (images.present.shape[1], images.shapes.shape[1]) != (count, len(size)):
        raise ValueError(
            f"{images.names[0]} has {images.present.shape[1]} channel(s) of "
            f"{describe_shape(images.shapes[0])}, but the model takes {count} of "
            f"{describe_shape(size)}"
        )


def _name_bags(model: Model, study: Study) -> np.ndarray:  # (N,)
    """By the table's groups, or else as in training: a bag is a file, or a folder of images."""
    assert study.table is not None
    if study.groups is not None and (study.table.grouped or not model.recipe.grouped):
        return study.groups
    if not model.recipe.grouped:
        return study.paths
    if study.table.rows or study.images.headers is None:
        raise ValueError(
            f"the model gives one answer a group, but there is no column "
            f"{model.recipe.group or 'group'!r}; name the groups' column with {option('group')}"
        )
    folders = np.array([str(Path(path).parent) for path in study.paths])
    inform(f"the images of each folder are taken as one group: {len(set(folders))} in all")
    return folders


def _point_out_changes(model: Model, study: Study, stated: Reading) -> None:
    """A cell left empty by mistake, say, would otherwise change a prediction without a word."""
    recipe, images = model.recipe, study.images
    if recipe.masks == "use" and not (
        stated.masks or (study.table and any(study.table.masks or ()))
    ):
        warn(_NO_MASKS)
    if recipe.overruled and not stated.spacing and is_size(recipe.spacing or ""):
        inform(f"as in training, the spacing is {recipe.spacing}, whatever files state")
    for name, missing in zip(images.modality_names, ~images.present.T, strict=True):
        if missing.any():
            warn(
                f"{name} is missing for {missing.sum()} subject(s), such as "
                f"{images.names[missing.argmax()]}; they are predicted without it"
            )
