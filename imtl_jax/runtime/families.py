"""The families by name. A stored model holds their keys, so a key never changes its meaning."""

import importlib
from collections.abc import Callable, Sequence
from typing import Any

from imtl_jax.features.family import Family
from imtl_jax.features.own import own_family

Key = str | Callable[..., Any]  # A built-in family's, or the user's own function.
Features = Key | Sequence[Key]  # An estimator's `features`, which has names in place of keys.

# Each module has a `FAMILY`, and is imported when it is needed.
HOMES = {
    "paper": "features.paper",
    "descriptors 1": "compat.descriptors_1.family",
    "descriptors 2": "features.descriptors.family",
    "maps 1": "features.maps.family",
    "backbone 1": "pretrained.family",
}
# What users call the families that new models get.
NAMES = {
    "auto": ("descriptors 2", "maps 1"),
    "descriptors": ("descriptors 2",),
    "maps": ("maps 1",),
    "paper": ("paper",),
    "backbone": ("backbone 1",),
}


def family(key: Key) -> Family:
    if not isinstance(key, str):
        return own_family(key)
    return importlib.import_module(f"imtl_jax.{HOMES[key]}").FAMILY


def family_name(key: Key) -> str:
    """What users call it."""
    return key.split()[0] if isinstance(key, str) else "your own"


def family_keys(features: Any, backbone: bool = False) -> tuple[Key, ...]:
    """The families that an estimator's `features` and `backbone` ask for, each once."""
    listed = features if isinstance(features, list | tuple) else [features]
    if not listed or not all(callable(x) or (isinstance(x, str) and x in NAMES) for x in listed):
        raise ValueError(
            f"features must be one of {tuple(NAMES)}, a function (images, layers) -> (n, F), or "
            f"a list of these, not {features!r}"
        )
    listed = [*listed, *["backbone"] * backbone]
    return tuple(dict.fromkeys(k for x in listed for k in ([x] if callable(x) else NAMES[x])))
