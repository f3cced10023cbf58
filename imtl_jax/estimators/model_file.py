"""The model file: all that prediction needs, as arrays and JSON. Opening one runs no code.

A record's name and fields here are part of the format. So is the meaning of each descriptor.
"""

import importlib
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from imtl_jax.data.archive import read_archive, write_archive
from imtl_jax.engine.extraction import Extractor, upgrade_extractor
from imtl_jax.engine.grid import Grid
from imtl_jax.engine.novelty import Familiar, image_statistics
from imtl_jax.estimators.answers import Answers
from imtl_jax.estimators.fitted import Fitted, check_modalities, columns_of
from imtl_jax.estimators.supervision import Supervision
from imtl_jax.features.registry import HOMES, family
from imtl_jax.heads.bags import Pooling
from imtl_jax.heads.blend import BlendHead, Terms
from imtl_jax.heads.covariates import Covariate
from imtl_jax.heads.fitted import KernelHead, LinearHead, Scaling
from imtl_jax.heads.poisson import PoissonHead
from imtl_jax.heads.rows import Rows
from imtl_jax.heads.witnesses import Witnesses
from imtl_jax.supervised.filters import PatchFilters, SeparableFilters
from imtl_jax.supervised.model import SupervisedModel, Units, outputs

_FORMAT, _VERSION = "imtl model", 2

_ESTIMATORS = {
    "IMTLTransformer": "transformer",
    "IMTLClassifier": "classifier",
    "IMTLRegressor": "regressor",
}
_PARTS = (Scaling, LinearHead, Terms, BlendHead, KernelHead, PoissonHead)
_STUDY_PARTS = (Grid, Familiar, Rows, Pooling, Covariate, Witnesses)
_SUPERVISED_PARTS = (Supervision, SupervisedModel, Units, PatchFilters, SeparableFilters)
_OF_THE_MACHINE = ("memory", "checkpoint", "devices", "verbose")  # Options that are not kept.


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Writes a fitted estimator, with its `metadata_`, atomically."""
    if type(model) not in map(_estimator, _ESTIMATORS):
        raise ValueError(f"only {', '.join(_ESTIMATORS)} can be saved, not {type(model).__name__}")
    model._check_fitted()
    if any(hasattr(head, "fit") for head in _listed(getattr(model, "head", None))):
        raise ValueError("a head of your own is code, which a model file cannot hold: use pickle")
    if any(family(key).records is None for key in model._keys()):
        raise ValueError(
            "a feature function of your own is code, which a model file cannot hold: use pickle"
        )
    if callable(model.constraint):
        raise ValueError(
            "a constraint of your own is code, which a model file cannot hold: use pickle"
        )
    options = {k: v for k, v in model.get_params(deep=False).items() if k not in _OF_THE_MACHINE}
    if isinstance(options["random_state"], np.random.RandomState | np.random.Generator):
        options["random_state"] = None
    if isinstance(options["backbone"], os.PathLike):
        options["backbone"] = os.fspath(options["backbone"])
    if isinstance(options.get("prevalence"), dict):
        options["prevalence"] = {str(k): share for k, share in options["prevalence"].items()}
    content: dict[str, Any] = {
        "estimator": type(model).__name__,
        "options": options,
        "extractor": vars(model._extractor),
        "grid": model._grid,
        "familiar": model._familiar,
        "modalities": model.modalities_,
        "history": model.history_,
        "converged": model.converged_,
        "metadata": model.metadata_,
    }
    if isinstance(model, Answers):
        content["head"] = model._head
        content["rows"] = model._rows
        content["priors"] = model._priors
        content["supervision"] = model._supervision
        content["tuning"] = model.tuning_
        content["importances"] = model.feature_importances_
    if hasattr(model, "classes_"):
        classes = model.classes_
        content["classes"] = classes.tolist() if classes.dtype == object else classes
    write_archive(path, _FORMAT, _VERSION, content)


def load(path: str | os.PathLike[str]) -> Any:
    """The estimator that `save` wrote. It predicts exactly as that one did."""
    return _read(path, lambda name, options: _estimator(name)(**options))


def load_answers(path: str | os.PathLike[str]) -> Answers:
    """As much of a classifier or regressor as predicts, which takes no import of scikit-learn."""

    def bare(name: str, options: dict[str, Any]) -> Fitted:
        model = Fitted() if _ESTIMATORS[name] == "transformer" else Answers()
        vars(model).update({k: options[k] for k in ("resize", "prevalence") if k in options})
        return model

    if not isinstance(model := _read(path, bare), Answers):
        raise ValueError(f"{path} holds a transformer, which predicts nothing")
    return model


def _estimator(name: str) -> type:
    return getattr(importlib.import_module(f"{__package__}.{_ESTIMATORS[name]}"), name)


def _read(path: str | os.PathLike[str], make: Callable[[str, dict[str, Any]], Any]) -> Any:
    content = read_archive(path, _FORMAT, _VERSION, _records())
    try:
        options = {k: v for k, v in content["options"].items() if k not in _OF_THE_MACHINE}
        model = _fill(make(content["estimator"], options), content)
        _check_consistent(model)
    except Exception as error:  # An edited file can fail in any way once its parts are used.
        raise ValueError(f"{path} is damaged: its parts do not fit together ({error!r})") from error
    return model


def _records() -> dict[str, Callable]:
    learned = [kind for key in HOMES for kind in family(key).records or ()]
    return {kind.__name__: kind for kind in (*_PARTS, *_STUDY_PARTS, *_SUPERVISED_PARTS, *learned)}


def _listed(value: Any) -> Sequence:
    return value if isinstance(value, list | tuple) else [value]


def _fill(model: Any, content: dict[str, Any]) -> Any:
    model._grid, model._familiar = content.get("grid"), content.get("familiar")  # From version 2.
    model._extractor = Extractor(**upgrade_extractor(content["extractor"]))
    model.history_ = content["history"]
    model.modalities_ = check_modalities(content["modalities"], model.image_shape_[0])
    model.converged_ = content["converged"]
    model.metadata_ = dict(content["metadata"])
    if isinstance(model, Answers):
        model._head = content["head"]
        model._rows, model._priors = content.get("rows", Rows()), content.get("priors")
        model._supervision = content["supervision"]
        model.tuning_ = content["tuning"]
        model.feature_importances_ = content["importances"]
    if content["estimator"] == "IMTLClassifier":
        classes = content["classes"]
        model.classes_ = np.array(classes, object) if isinstance(classes, list) else classes
    return model


def _check_consistent(model: Any) -> None:
    """Checks that the arrays are finite and that their shapes agree, without compiling."""
    extractor, head = model._extractor, getattr(model, "_head", None)
    supervision = getattr(model, "_supervision", None)
    leaves = jax.tree.leaves(
        (extractor, head, supervision, model._familiar, vars(model).get("_rows"))
    )
    if not all(isinstance(x, str) or np.isfinite(x).all() for x in leaves):
        raise ValueError("a value is not finite")
    if len(extractor.bases) < 2 or len({basis.shape[::2] for basis in extractor.bases}) != 1:
        raise ValueError("the bases differ in shape")
    image = jax.ShapeDtypeStruct((1, *model.image_shape_), np.float32)
    for each, state in extractor.parts():
        each.check(state, extractor.layout(None))
    if model._grid is not None and model._grid.shape != model.image_shape_[1:]:
        raise ValueError("the grid does not suit the bases")
    if model._familiar is not None:
        ones = np.ones((1, model.image_shape_[0], 2, 2))
        model._familiar.judge(image_statistics(ones, None), model._names)
    if head is not None:
        width = len(model._rows.columns(columns_of(extractor, None, None)).names)
        shapes = {head.outputs(np.zeros((1, width))).shape}
        if supervision is not None:
            shapes.add(jax.eval_shape(outputs, supervision.model, image, None).shape)
        if shapes != {(1, len(getattr(model, "classes_", [0])))}:
            raise ValueError("the head does not give an output for each class")
