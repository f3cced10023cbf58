"""Individualized multilayer tensor learning (Tang, Bi and Qu, JASA 2020) in JAX.

Images are `(N, M, p_1, ..., p_D)`: subjects, modalities, then two or more spatial modes.
Names load on first use, so importing the package is instant and starts no JAX backend.
"""

import lazy_loader

from imtl_jax.compat import moved as _moved

__version__ = "0.3.0"

# The public names are those that __init__.pyi imports.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in __all__ if name not in ("blocks", "plots")]

_moved.keep_importable()
