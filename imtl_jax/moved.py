"""Where release 1 kept the classes that its pickles name.

A pickle stores each class's module and name, and every stored model must keep opening. So these
paths stay importable for good. Add a line whenever a class that can be pickled moves.
"""

import functools
import importlib
import sys
import types
from typing import Any

_MOVED = {
    "data.stack": {
        name: f"data.studies.stack.{name}" for name in ("ImageFiles", "Subset", "Windows")
    },
    "data.subjects": {"Subjects": "data.studies.files.StudyFiles"},
    "estimators.blend": {name: f"heads.blend.{name}" for name in ("BlendHead", "Terms")},
    "estimators.extraction": {"Extractor": "engine.extraction.Extractor"},
    "estimators.heads": {
        name: f"heads.fitted.{name}" for name in ("Scaling", "LinearHead", "KernelHead", "OwnHead")
    },
    "features.descriptors": {"Calibration": "features.descriptors.calibration.Calibration"},
}
_STILL_THERE = ("features.descriptors",)  # These take `find` as their own `__getattr__`.


def find(module: str, name: str) -> Any:
    """The class that once was `module.name`."""
    home = _MOVED[module.removeprefix(f"{__package__}.")].get(name)
    if home is None:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    path, _, present_name = home.rpartition(".")
    return getattr(importlib.import_module(f"{__package__}.{path}"), present_name)


def keep_importable() -> None:
    """Stands an empty module at each old path. It imports nothing until a name is asked of it."""
    for path in _MOVED.keys() - _STILL_THERE:
        module = types.ModuleType(f"{__package__}.{path}")
        vars(module)["__getattr__"] = functools.partial(find, module.__name__)
        sys.modules[module.__name__] = module
