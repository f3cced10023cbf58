"""Several batches at once on a CPU, where one batch's small steps leave the other cores idle."""

import collections
import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

T = TypeVar("T")

_MOST_THREADS = 8


def cores() -> int:
    """How many threads are worth starting in this process."""
    allowed = getattr(os, "sched_getaffinity", None)
    return min(len(allowed(0)) if allowed else os.cpu_count() or 1, _MOST_THREADS)


def in_order(work: Callable[..., T], jobs: Iterable[tuple], threads: int) -> Iterator[T]:
    """`work(*job)` for each job, at most `threads` at once.

    The jobs are made in the caller's thread, since few readers of files allow any other. The first
    runs alone, because it compiles.
    """
    jobs = iter(jobs)
    yield from itertools.starmap(work, itertools.islice(jobs, 1))
    with ThreadPoolExecutor(threads) as pool:
        if threads == 1 or pool.submit(_settings).result() != _settings():
            yield from itertools.starmap(work, jobs)
            return
        running: collections.deque[Future[T]] = collections.deque()
        for job in jobs:
            running.append(pool.submit(work, *job))
            if len(running) > threads:
                yield running.popleft().result()
        yield from (each.result() for each in running)


def _settings() -> tuple[Any, ...]:
    """JAX's, as this thread has them: a caller's `with jax.enable_x64():` holds in no other."""
    return jax.config.values, jax.sharding.get_abstract_mesh()
