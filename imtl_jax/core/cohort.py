"""How the solver reaches its subjects, so that one algorithm serves memory and disk alike."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import jax

from imtl_jax.core.subjects import Observations

T = TypeVar("T")

# (a batch, its rows of some arrays, shared values) -> (new rows, sums over these subjects)
Visitor = Callable[..., tuple[Any, Any]]


class Cohort(Protocol):
    """All the subjects of a fit."""

    shape: tuple[int, ...]  # (N, M, p_1, ..., p_D)
    dtype: Any
    present: jax.Array | None  # (N, M), as in `Observations`

    def visit(self, visitor: Visitor, rows: Any, *shared: Any, **options: Any) -> tuple[Any, Any]:
        """One pass: calls `visitor` on each batch, joins the rows and adds up the sums.

        `rows` is a pytree of arrays `(N, ...)`, and `options` are static.
        """

    def repeat(self, times: int, step: Callable[[Any, T], T], value: T) -> T:
        """Applies `step(index, value)`, which may visit, so many times."""


class Resident:
    """A cohort that is one batch, on the device or sharded over several. It can be traced."""

    def __init__(self, batch: Observations) -> None:
        self.batch = batch
        self.shape: tuple[int, ...] = batch.images.shape
        self.dtype = batch.images.dtype
        self.present = batch.present

    def visit(self, visitor: Visitor, rows: Any, *shared: Any, **options: Any) -> tuple[Any, Any]:
        return visitor(self.batch, rows, *shared, **options)

    def repeat(self, times: int, step: Callable[[Any, T], T], value: T) -> T:
        return jax.lax.fori_loop(0, times, step, value)
