"""Another release of the package as a rival. It runs in a process of its own, from its folder."""

import atexit
import functools
import os
import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any


def fit_and_call(folder: str, estimator: str, seed: int, data: dict, method: str, new: Any) -> Any:
    """Returns `imtl.<estimator>(random_state=seed).fit(**data).<method>(new)` of that release."""
    worker = _worker(Path(folder).absolute())
    pickle.dump((estimator, seed, data, method, new), worker.stdin)
    worker.stdin.flush()
    try:
        return pickle.load(worker.stdout)
    except EOFError:
        raise OSError(f"the release in {folder} failed; its message is above") from None


@functools.cache
def _worker(folder: Path) -> Any:
    """One process serves every fit, so that it compiles only once for each shape."""
    if not (folder / "imtl_jax/__init__.py").is_file():
        raise FileNotFoundError(f"{folder} is not a checkout of the package: it has no imtl_jax/")
    worker = subprocess.Popen(
        [sys.executable, "-P", __file__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": str(folder)},
    )
    atexit.register(worker.communicate)
    return worker


def _serve() -> None:
    import imtl_jax as imtl

    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        estimator, seed, data, method, new = pickle.load(sys.stdin.buffer)
        model = getattr(imtl, estimator)(random_state=seed).fit(**data)
        pickle.dump(getattr(model, method)(new), answers)
        answers.flush()


if __name__ == "__main__":
    _serve()
