"""The one kind of cache for pixels and for what is computed from them."""

import collections
import numbers
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

DEFAULT_MEMORY = 2**30
SHARE = 0.5  # Of `memory`, at most, is cached. The rest is for working on batches.
_LEAST_FOR_PARTS = 1 / 8  # Of the budget, however many whole files are kept.


class Cache:
    """Keeps values within a budget of bytes.

    Decoded files stay once they are in, since passes go over them in a cycle, in which dropping
    the oldest would never give a hit. Parts, such as resampled images and a slide's blocks, share
    the room that is left, and the least recently used goes first.
    """

    def __init__(self, budget: float = SHARE * DEFAULT_MEMORY) -> None:
        self.budget = budget
        self._files: dict[object, Any] = {}
        self._parts: collections.OrderedDict[object, Any] = collections.OrderedDict()
        self._file_bytes = self._part_bytes = 0
        self._lock = threading.Lock()

    def within(self, memory: float | None) -> "Cache":
        """Itself, with the budget that a stated `memory` allows."""
        if memory is not None:
            if not (isinstance(memory, numbers.Real) and float(memory) > 0):
                raise ValueError(f"memory must be a positive number of bytes, not {memory!r}")
            self.resize(SHARE * memory)
        return self

    def resize(self, budget: float) -> None:
        with self._lock:
            self.budget = budget
            while self._file_bytes > budget:
                self._file_bytes -= _bytes(self._files.popitem()[1])
            self._drop_parts()

    @property
    def nbytes(self) -> int:
        return self._file_bytes + self._part_bytes

    def file(self, key: object, decode: Callable[[], T]) -> T:
        if (value := self._files.get(key)) is None:
            value = decode()
            with self._lock:
                if self._file_bytes + _bytes(value) <= self.budget * (1 - _LEAST_FOR_PARTS):
                    self._files[key] = value
                    self._file_bytes += _bytes(value)
                    self._drop_parts()
        return value

    def part(self, key: object, make: Callable[[], T], least_bytes: float = 0) -> T:
        """`least_bytes` is charged for a value that holds more than arrays, such as a file."""
        with self._lock:
            if key in self._parts:
                self._parts.move_to_end(key)
                return self._parts[key][0]
        size = int(max(_bytes(value := make()), least_bytes))
        with self._lock:
            if key not in self._parts and self._file_bytes + size <= self.budget:
                self._parts[key] = value, size
                self._part_bytes += size
                self._drop_parts()
        return value

    def _drop_parts(self) -> None:
        while self._parts and self.nbytes > self.budget:
            self._part_bytes -= self._parts.popitem(last=False)[1][1]

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, (self.budget,), {"_files": self._files, "_file_bytes": self._file_bytes}


def _bytes(value: object) -> int:
    if isinstance(value, tuple):
        return sum(map(_bytes, value))
    return value.nbytes if isinstance(value, np.ndarray) else 0
