"""The model file: a `Model` as arrays and JSON. Opening one runs no code.

A record's name and fields here are part of the format. So is the meaning of each descriptor.
"""

import os
from collections.abc import Callable

import jax
import numpy as np

from imtl_jax.core.individual import Individual
from imtl_jax.core.low_rank import LowRank
from imtl_jax.core.sparse import Sparse
from imtl_jax.formats.archive import read_archive, write_archive
from imtl_jax.formats.image import File
from imtl_jax.heads.bags import Pooling
from imtl_jax.heads.blend import BlendHead, Terms
from imtl_jax.heads.covariates import Covariate
from imtl_jax.heads.fitted import KernelHead, LinearHead, Scaling
from imtl_jax.heads.poisson import PoissonHead
from imtl_jax.heads.rows import Rows
from imtl_jax.heads.witnesses import Witnesses
from imtl_jax.images.grid import Grid
from imtl_jax.images.novelty import NoveltyModel, image_statistics
from imtl_jax.model.options import OF_THE_MACHINE, Options
from imtl_jax.model.record import Model
from imtl_jax.model.supervision import Supervision
from imtl_jax.model.upgrades import upgraded
from imtl_jax.runtime.extraction import Extractor
from imtl_jax.runtime.families import HOMES, family
from imtl_jax.study.given import modality_names
from imtl_jax.study.record import Recipe
from imtl_jax.supervised.filters import PatchFilters, SeparableFilters
from imtl_jax.supervised.model import SupervisedModel, Units, outputs

_FORMAT, _VERSION = "imtl model", 3
_HEAD_PARTS = (Scaling, LinearHead, Terms, BlendHead, KernelHead, PoissonHead)
_KINDS = (Sparse, LowRank)
_PARTS = (*_KINDS, Recipe, Grid, NoveltyModel, Rows, Pooling, Covariate, Witnesses)
_SUPERVISED_PARTS = (Supervision, SupervisedModel, Units, PatchFilters, SeparableFilters)


def write_model(model: Model, path: File) -> None:
    """Atomically."""
    options = model.options
    for what, is_code in {
        "head": any(hasattr(head, "fit") for head in options.heads()),
        "feature function": any(family(key).records is None for key in options.families()),
        "kind of individual layer": isinstance(options.individual, Individual)
        and not isinstance(options.individual, _KINDS),
        "constraint": callable(options.constraint),
    }.items():
        if is_code:
            raise ValueError(
                f"a {what} of your own is code, which a model file cannot hold: use pickle"
            )
    kept = {k: v for k, v in options._asdict().items() if k not in OF_THE_MACHINE}
    if isinstance(options.random_state, np.random.RandomState | np.random.Generator):
        kept["random_state"] = None
    if options.backbone is not None:
        kept["backbone"] = os.fspath(options.backbone)
    if isinstance(options.prevalence, dict):
        kept["prevalence"] = {str(name): share for name, share in options.prevalence.items()}
    content = model._asdict() | {"options": kept, "extractor": vars(model.extractor)}
    if model.classes is not None and model.classes.dtype == object:
        content["classes"] = model.classes.tolist()
    write_archive(path, _FORMAT, _VERSION, content)


def read_model(path: File) -> Model:
    content = read_archive(path, _FORMAT, _VERSION, _records())
    try:
        options = {k: v for k, v in content["options"].items() if k not in OF_THE_MACHINE}
        content["options"] = Options(**options)
        if isinstance(content.get("classes"), list):
            content["classes"] = np.array(content["classes"], object)
        if "recipe" in content:
            model = Model(**content | {"extractor": Extractor(**content["extractor"])})
        else:
            model = upgraded(content)
        _check_consistent(model)
    except Exception as error:  # An edited file can fail in any way once its parts are used.
        raise ValueError(f"{path} is damaged: its parts do not fit together ({error!r})") from error
    return model


def _records() -> dict[str, Callable[..., object]]:
    learned = [kind for key in HOMES for kind in family(key).records or ()]
    kinds = (*_HEAD_PARTS, *_PARTS, *_SUPERVISED_PARTS, *learned)
    return {kind.__name__: kind for kind in kinds} | {"Familiar": NoveltyModel}  # From version 2.


def _check_consistent(model: Model) -> None:
    """Checks that the arrays are finite and that their shapes agree, without compiling."""
    extractor, recipe, (count, *shape) = model.extractor, model.recipe, model.image_shape
    leaves = jax.tree.leaves((extractor, model.head, model.supervision, model.novelty, model.rows))
    if not all(isinstance(x, str) or np.isfinite(x).all() for x in leaves):
        raise ValueError("a value is not finite")
    if len(extractor.bases) < 2 or len({basis.shape[::2] for basis in extractor.bases}) != 1:
        raise ValueError("the bases differ in shape")
    if shape != [basis.shape[1] for basis in extractor.bases]:
        raise ValueError("the grid does not suit the bases")
    cuts = [size for size in (recipe.size, recipe.tile) if size is not None]
    if not all(len(size) == len(shape) and min(size) > 0 for size in cuts) or not (
        recipe.mask is None or (recipe.mask.dtype, recipe.mask.ndim) == (bool, 1 + len(shape))
    ):
        raise ValueError("the recipe does not suit the grid")
    modality_names(model.modalities, count)
    for each, state in extractor.parts():
        each.check(state, extractor.layout(None))
    if model.novelty is not None:
        model.novelty.judge(image_statistics(np.ones((1, count, 2, 2)), None), model.modality_names)
    has = {
        "IMTLTransformer": (False, False),
        "IMTLRegressor": (True, False),
        "IMTLClassifier": (True, True),
    }
    if (model.head is not None, model.classes is not None) != has[model.estimator]:
        raise ValueError("its head or its classes do not suit its kind")
    if model.head is not None:
        width = len(model.rows.columns(model.columns()).names)
        shapes = {model.head.outputs(np.zeros((1, width))).shape}
        if model.supervision is not None:
            image = jax.ShapeDtypeStruct((1, count, *shape), np.float32)
            shapes.add(jax.eval_shape(outputs, model.supervision.model, image, None).shape)
        if shapes != {(1, 1 if model.classes is None else len(model.classes))}:
            raise ValueError("the head does not give an output for each class")
