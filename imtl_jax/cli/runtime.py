"""The global settings that the command makes and the library never does."""

import argparse
import os
import sys
from collections.abc import Iterable
from pathlib import Path

import jax

from imtl_jax.data.atomic import check_writable

_HEARTBEAT_SECONDS = 30  # After which the others give up on a process that has died.


def start(arguments: argparse.Namespace) -> None:
    """Turns on the compile cache, or else joins the other processes if there are any."""
    if jax.config.values["jax_compilation_cache_dir"] is None and (folder := _cache_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if getattr(arguments, "coordinator", None):
        jax.config.update("jax_enable_compilation_cache", False)  # With it, processes can hang.
        jax.config.update("jax_enable_preemption_service", False)  # It would swallow SIGTERM.
        jax.distributed.initialize(
            arguments.coordinator,
            arguments.processes,
            arguments.process_id,
            coordinator_bind_address=arguments.coordinator,  # Not every interface of the host.
            cluster_detection_method="deactivate",
            heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
        )


def show_progress() -> bool:
    return sys.stderr.isatty()


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Finds out before any long work that an output is unwritable or would replace an input."""
    taken = {path.resolve() for path in inputs if path is not None}
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise ValueError(f"writing {path} would replace another of this command's files")
        check_writable(path)
        taken.add(path.resolve())


def _cache_folder() -> Path | None:
    """The user's own folder for compiled code; None where there is none to write in."""
    try:
        usual = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
        stated = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
        folder = Path(stated or usual) / "imtl"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None
