"""Less waiting for the compiler: a cache of bounded size, and a sign of life while it works."""

import atexit
import contextlib
import os
import threading
from collections.abc import Iterator
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache
from tqdm import tqdm

from imtl_jax.compiler import traces
from imtl_jax.compiler.program import first_calls

_CACHE_BYTES = 2**28
_TICK = 0.5  # Seconds.


def cache_compiled() -> None:
    """Keeps compiled code on disk, so that later processes start sooner.

    It sets JAX's compile cache for the whole process to `imtl` in the user's cache folder, which is
    trimmed to 256 MiB now and on exit. A folder that JAX already has is used, and never trimmed.
    """
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if jax.config.values["jax_compilation_cache_dir"] is None and (folder := _cache_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        compilation_cache.reset_cache()  # JAX may have settled on having none.
        trim(folder, _CACHE_BYTES)
        atexit.register(trim, folder, _CACHE_BYTES)


def trim(folder: Path, limit: int) -> None:
    """Deletes the programs that were used longest ago, until `limit` bytes of them are left."""
    found = []
    for path in (*folder.glob("*-cache"), *folder.glob(f"*{traces.SUFFIX}")):
        with contextlib.suppress(OSError):  # Another process may be trimming too.
            status = path.stat()
            found.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    for _, size, path in sorted(found, reverse=True):
        limit -= size
        if limit < 0:
            with contextlib.suppress(OSError):
                path.unlink()


@contextlib.contextmanager
def showing_compilation() -> Iterator[None]:
    """Shows a line with a clock on standard error while one of our programs is compiled."""
    if any(thread.name == __name__ for thread in threading.enumerate()):  # One line is enough.
        yield
        return
    done = threading.Event()

    def watch() -> None:
        while not done.wait(_TICK):
            if first_calls:
                with tqdm(bar_format="compiling for these images: {elapsed}", leave=False) as line:
                    while first_calls and not done.wait(_TICK / 5):
                        line.refresh()

    watcher = threading.Thread(target=watch, name=__name__, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()


def _cache_folder() -> Path | None:
    """The user's own folder for compiled code; None where there is none to write in."""
    try:
        folder = platformdirs.user_cache_path("imtl", appauthor=False, opinion=False)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None
