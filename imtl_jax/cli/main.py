"""The entry point: results go to standard output, and a mistake gets one line on standard error."""

import atexit
import contextlib
import functools
import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence

from imtl_jax import notes
from imtl_jax.cli import failures
from imtl_jax.cli.arguments import parse_arguments

_OBJECTS_BETWEEN_COLLECTIONS = 200_000
_OUR_FAULT = 70  # The exit code that sysexits.h has for an internal error.


def main(argv: Sequence[str] | None = None) -> int:
    """Runs a command. Returns the exit code that docs/commands.md lists; bad usage exits with 2."""
    arguments = parse_arguments(argv)
    if argv is None:  # The process is ours, and would search its imports for garbage for a second.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A label may not fit the encoding.
    with _one_line_messages():
        try:
            # Imported only now, so that --help and usage errors do not wait for JAX.
            importlib.import_module(f"imtl_jax.cli.{arguments.command}").run(arguments)
            sys.stdout.flush()
        except BrokenPipeError:  # As under `| head`. Python would complain again on exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except KeyboardInterrupt:
            _say("error: interrupted")
            return 130
        except Exception as error:
            if os.environ.get(failures.TRACEBACK_VARIABLE, "0") not in ("", "0"):
                raise
            cause = _outside_cause(error, bool(getattr(arguments, "coordinator", None)))
            _say(f"error: {cause or failures.our_fault(error)}")
            return 1 if cause else _OUR_FAULT
    return 0


def _outside_cause(error: Exception, several_processes: bool) -> str | None:
    """What is wrong with the input or the machine; None if the fault is ours."""
    running = type(error).__name__ == "JaxRuntimeError"  # Naming the class would import JAX.
    if isinstance(error, MemoryError) or (running and "RESOURCE_EXHAUSTED" in str(error)):
        return "out of memory; lower --memory, or cut the images with --tile or --size"
    if running and several_processes:
        return f"a device or another process failed: {str(error).splitlines()[0]}"
    return str(error) if failures.is_bad_input(error) else None


def printable(text: str) -> str:
    """On one line, and with nothing that a terminal would act on."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in " ".join(text.splitlines()))


def _say(text: str) -> None:
    from tqdm import tqdm

    tqdm.write(printable(f"imtl: {text}"), file=sys.stderr)  # Clear of any progress bar.


@contextlib.contextmanager
def _one_line_messages() -> Iterator[None]:
    """Prints each distinct note, and each warning of another library, once."""
    say = functools.cache(_say)
    token = notes.in_a_command.set(True)
    try:
        with (
            notes.listening(lambda note: say(f"{'warning: ' * bool(note.kind)}{note.text}")),
            warnings.catch_warnings(),
        ):
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            yield
    finally:
        notes.in_a_command.reset(token)
