"""Individualized multilayer tensor learning (Tang, Bi and Qu, JASA 2020) in JAX.

Images are `(N, M, p_1, ..., p_D)`: subjects, modalities, then two or more spatial modes.
Names load on first use, so importing the package is instant and starts no JAX backend.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from imtl_jax.data.simulation import simulate as simulate
    from imtl_jax.data.simulation import simulate_hidden_signal as simulate_hidden_signal

__version__ = "0.1.0"

_HOMES = {
    "simulate": "data.simulation",
    "simulate_hidden_signal": "data.simulation",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
