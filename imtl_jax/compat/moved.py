"""Where earlier releases kept the classes that their pickles name.

A pickle stores each class's module and name, and every stored model must keep opening. So these
paths stay importable for good. Add a line whenever a class that can be pickled moves.
"""

import functools
import importlib
import sys
import types

_PACKAGE = "imtl_jax"
_RECORDS = "compat.moved"  # For records that are only read from, and then dropped.

# For each old module: each class's present module, and after a colon any new name.
_MOVED = {
    "data": {},
    "data.simulation": {"Simulation": "simulation"},
    "data.stack": {"ImageFiles": "images.image_files"},
    "data.studies": {},
    "data.studies.aligning": {"Mapping": "images.aligning:AffineMap"},
    "data.studies.copies": {"CopiesWarning": "notes"},
    "data.studies.files": {"StudyFiles": f"{_RECORDS}:Attributes"},
    "data.studies.stack": {"ImageFiles": "images.image_files"},
    "data.studies.subject": {"Subject": f"{_RECORDS}:Fields"},
    "data.subjects": {"Subjects": f"{_RECORDS}:Attributes"},
    "engine": {},
    "engine.extraction": {"Extractor": "runtime.extraction"},
    "engine.grid": {"Grid": "images.grid", "GridWarning": "notes"},
    "engine.novelty": {"Familiar": "images.novelty:NoveltyModel", "UnusualImagesWarning": "notes"},
    "estimators.blend": dict.fromkeys(("BlendHead", "Terms"), "heads.blend"),
    "estimators.extraction": {"Extractor": "runtime.extraction"},
    "estimators.heads": dict.fromkeys(
        ("Scaling", "LinearHead", "KernelHead", "OwnHead"), "heads.fitted"
    ),
    "estimators.supervision": {"Supervision": "model.supervision"},
    "features.backbone.family": {"Backbone": "pretrained.family"},
    "features.descriptors": {"Calibration": "features.descriptors.calibration"},
}
_STILL_THERE = ("features.descriptors",)  # These take `find` as their own `__getattr__`.


class Attributes:
    """Stands for an old object whose attributes are read by whatever holds it."""


class Fields(tuple[object, ...]):
    """Stands for an old named tuple that nothing reads."""

    def __new__(cls, *fields: object) -> "Fields":
        return super().__new__(cls, fields)


def find(module: str, name: str) -> object:
    """The class that once was `module.name`."""
    home = _MOVED[module.removeprefix(f"{_PACKAGE}.")].get(name)
    if home is None:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    path, _, present_name = home.partition(":")
    return getattr(importlib.import_module(f"{_PACKAGE}.{path}"), present_name or name)


def keep_importable() -> None:
    """Stands an empty module at each old path. It imports nothing until a name is asked of it."""
    for path in _MOVED.keys() - _STILL_THERE:
        module = types.ModuleType(f"{_PACKAGE}.{path}")
        vars(module).update(__getattr__=functools.partial(find, module.__name__), __path__=[])
        sys.modules[module.__name__] = module
