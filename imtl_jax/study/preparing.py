"""From a study of whole images to the subjects that a model sees: masked, cropped or tiled."""

import dataclasses

import numpy as np

from imtl_jax.images.grid import choose_grid, describe_spacing
from imtl_jax.images.images import Images, Mask, Pixels
from imtl_jax.images.regions import Regions
from imtl_jax.images.resampling import resample
from imtl_jax.images.survey import check_pixels, groups_with_copies
from imtl_jax.images.tiles import crops, tiles
from imtl_jax.notes import gathered, inform
from imtl_jax.study.record import Study


def for_training(study: Study) -> Study:
    """`prepare`, with groups that keep each image's tiles and copies on one side of any split."""
    if study.prepared:
        return study
    groups = study.bags if study.groups is None else study.groups
    groups = study.paths if groups is None and study.recipe.tile else groups
    with gathered() as notes:
        study = study.replace(groups=groups_with_copies(study.images, study.labels, groups))
        study = prepare(study)
    check_pixels(study.images)
    return study.replace(notes=(*study.notes, *notes))


def prepare(study: Study, usual: tuple[float, ...] | None = None, new: bool = False) -> Study:
    """Applies the study's recipe. With tiles, each becomes a row.

    Tiles are cut at the study's usual spacing, or for `new` images at the model's, `usual`.
    """
    if study.prepared:
        return study
    recipe, whole = study.recipe, study.images.under(study.recipe.mask)
    old = recipe.release < 3
    if recipe.size is not None:
        cut = crops(whole, recipe.size)
        images = whole.windows(cut, zeros=old)  # Older releases padded with observed zeros.
    elif recipe.tile is not None:
        usual = usual if new else choose_grid(whole).usual
        sizes = whole.sizes_at(None if old and recipe.mask is not None else usual)
        if count := (sizes != whole.shapes).any(axis=1).sum():
            inform(f"{count} image(s) are brought to {describe_spacing(usual)} for tiling")
        whole = _resized_as_in_release_2(whole, sizes) if old and whole.has_masks else whole
        images = whole.windows(cut := tiles(whole, sizes, recipe.tile))
        names = [
            f"tile {k + 1} of {name}" for k, name in zip(cut.numbers(), images.names, strict=True)
        ]
        images = dataclasses.replace(images, names=np.array(names))
        cut = cut._replace(shapes=study.images.shapes)
    else:
        return study.replace(images=whole, prepared=True, origin=None)
    return study.take(cut.sources).replace(images=images, table=study.table, prepared=True, cut=cut)


def _resized_as_in_release_2(images: Images, sizes: np.ndarray) -> Images:
    """Its models learned from tiles into which masked values had seeped over the mask's rim."""

    def source(n: int) -> tuple[Pixels, Mask]:
        pixels, mask = images.open(n)
        assert mask is not None
        if isinstance(pixels, Regions):
            pixels = pixels.resized(sizes[n])
        else:
            pixels = resample(np.where(np.isfinite(pixels) | mask, pixels, 0), sizes[n])
        return pixels, resample(mask, sizes[n]) >= 0.5

    return images.derived(source, shapes=sizes, spacings=images.spacings * images.shapes / sizes)
