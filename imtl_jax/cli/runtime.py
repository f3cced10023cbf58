"""What every command settles first: JAX's global settings, its outputs, and how it reads."""

import argparse
import atexit
import contextlib
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from imtl_jax.formats.atomic import check_writable
from imtl_jax.tables.reading import Reading

_HEARTBEAT_SECONDS = 30  # After which the others give up on a process that has died.


def start(arguments: argparse.Namespace) -> None:
    """Turns on the compile cache, or else joins the other processes if there are any."""
    import jax  # Not at the top: `imtl inspect` never needs it.

    from imtl_jax.compiler.cache import cache_compiled, showing_compilation

    cache_compiled()
    if show_progress() and not getattr(arguments, "process_id", 0):
        until_exit = contextlib.ExitStack()
        until_exit.enter_context(showing_compilation())
        atexit.register(until_exit.close)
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


def reading_from(arguments: argparse.Namespace, labelled: bool = True) -> Reading:
    """Whichever of the flags for reading a command has."""
    stated = {name: value for name in Reading._fields if (value := getattr(arguments, name, None))}
    own: dict[str, Any] = {"labelled": labelled, "grouped": labelled, "progress": show_progress()}
    return Reading(**stated | own, lazy="tile" in stated)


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
