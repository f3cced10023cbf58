"""Clocks and memory gauges. Memory is read from /proc, so the benchmark needs Linux."""

import concurrent.futures
import contextlib
import ctypes
import importlib
import multiprocessing
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np


class Size(NamedTuple):
    """How large the benchmark is. `FULL` is what the docs report."""

    subjects: int = 100
    side: int = 64
    large: tuple[int, int] = (400, 256)  # subjects and side
    streamed: int = 4100  # subjects of the large side
    probe_side: int = 100
    study_side: int = 360
    described: tuple[tuple[int, ...], ...] = (
        (3, 100, 100),
        (3, 360, 360),
        (3, 1024, 1024),
        (2, 128, 128, 128),
    )
    shapes: int = 200  # that one process meets
    draws: int = 5
    rounds: int = 5  # runs of each work


FULL = Size()
TINY = Size(
    subjects=16,
    side=12,
    large=(16, 12),
    streamed=48,
    probe_side=12,
    study_side=16,
    described=((3, 12, 12),),
    shapes=2,
    draws=1,
    rounds=1,
)


def seconds(work: Callable[[], Any]) -> float:
    """The wall time of one run."""
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def fastest(works: Sequence[Callable[[], Any]], rounds: int) -> np.ndarray:  # (len(works),)
    """Each work's least seconds, as noise only adds. They take turns, so a slow spell hits all."""
    return np.min([[seconds(work) for work in works] for _ in range(rounds)], axis=0)


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Runs where nothing has yet been compiled or allocated."""
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *arguments).result()


def package(folder: str | None) -> Any:
    """`imtl_jax`, or another checkout's in its place for the rest of this process."""
    if folder is None:
        return importlib.import_module("imtl_jax")
    if not (Path(folder) / "imtl_jax").is_dir():
        raise FileNotFoundError(f"{folder} is no checkout of imtl_jax")
    for name in [name for name in sys.modules if name.partition(".")[0] == "imtl_jax"]:
        del sys.modules[name]
    sys.path.insert(0, folder)
    return importlib.import_module("imtl_jax")


def memory(field: str) -> int:
    """Bytes: "VmRSS" now, "VmHWM" at the peak, or "RssAnon" now without mapped files."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith(field))


def reset_peak() -> None:
    """Returns freed memory to the system, and makes "VmHWM" start again from now."""
    getattr(ctypes.CDLL(None), "malloc_trim", int)(0)  # Only glibc has it.
    Path("/proc/self/clear_refs").write_text("5")


@contextlib.contextmanager
def sampling(field: str) -> Iterator[list[int]]:
    """Reads a gauge every 2 ms, for one whose peak the kernel does not keep."""
    readings, done = [memory(field)], threading.Event()

    def watch() -> None:
        while not done.wait(0.002):
            readings.append(memory(field))

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield readings
    finally:
        done.set()
        thread.join()


def noisy_layers(subjects: int, side: int, out: np.ndarray | None = None) -> np.ndarray:
    """`(N, 4, side, side)`: ten layers and noise, made a subject at a time to save memory."""
    rng = np.random.default_rng(0)
    rows, columns = rng.standard_normal((2, 10, 4, side), np.float32)
    out = np.empty((subjects, 4, side, side), np.float32) if out is None else out
    for n in range(subjects):
        weights = rng.standard_normal(10, np.float32)
        out[n] = (rows * weights[:, None, None]).transpose(1, 2, 0) @ columns.transpose(1, 0, 2)
        out[n] += 8 * rng.random((4, side, side), np.float32) - 4
    return out


def duration(value: float) -> str:
    return f"{1e3 * value:.3g} ms" if value < 0.9995 else f"{value:.3g} s"
