"""Remembers each picture's features, since every fold of an evaluation meets the same pictures."""

import hashlib
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from imtl_jax.images.cache import Cache

_FOLDER_VARIABLE = "IMTL_BACKBONE_CACHE"  # Names a folder that keeps them between runs, too.
_MOST_BYTES, _SHARE = 2**26, 1 / 16  # And at most this share of `memory`.

_remembered = Cache(_MOST_BYTES)


def limit(memory: float | None) -> None:
    _remembered.resize(min(_MOST_BYTES, _SHARE * (memory or math.inf)))


def recall(title: str, arrays: Sequence[np.ndarray], work: Callable[[], np.ndarray]) -> np.ndarray:
    """The result of `work`, which must depend on nothing but the title and the arrays."""
    digest = hashlib.sha256(f"{title} {[array.shape for array in arrays]}".encode())
    for array in arrays:
        digest.update(array.tobytes())
    key, folder = digest.hexdigest(), os.environ.get(_FOLDER_VARIABLE)
    return _remembered.part(
        key, lambda: _through_file(Path(folder, f"{key}.npy"), work) if folder else work()
    )


def _through_file(path: Path, work: Callable[[], np.ndarray]) -> np.ndarray:
    try:
        return np.load(path)
    except (FileNotFoundError, ValueError, EOFError):  # A file cut short is written again.
        path.parent.mkdir(parents=True, exist_ok=True)
    result = work()
    np.save(path, result)
    return result
