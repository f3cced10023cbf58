"""Remembers each picture's features, since every fold of an evaluation meets the same pictures."""

import hashlib
import os
import threading
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

_FOLDER_VARIABLE = "IMTL_BACKBONE_CACHE"  # Names a folder that keeps them between runs, too.
_MOST_BYTES = 2**26

_remembered: dict[str, np.ndarray] = {}  # The longest unused comes first.
_lock = threading.Lock()


def recall(title: str, arrays: Sequence[np.ndarray], work: Callable[[], np.ndarray]) -> np.ndarray:
    """The result of `work`, which must depend on nothing but the title and the arrays."""
    digest = hashlib.sha256(f"{title} {[array.shape for array in arrays]}".encode())
    for array in arrays:
        digest.update(array.tobytes())
    key = digest.hexdigest()
    if (result := _remembered.get(key)) is None:
        folder = os.environ.get(_FOLDER_VARIABLE)
        result = _through_file(Path(folder, f"{key}.npy"), work) if folder else work()
    with _lock:
        _remembered.pop(key, None)
        _remembered[key] = result
        while len(_remembered) * result.nbytes > _MOST_BYTES:
            del _remembered[next(iter(_remembered))]
    return result


def _through_file(path: Path, work: Callable[[], np.ndarray]) -> np.ndarray:
    try:
        return np.load(path)
    except (FileNotFoundError, ValueError, EOFError):  # A file cut short is written again.
        path.parent.mkdir(parents=True, exist_ok=True)
    result = work()
    np.save(path, result)
    return result
