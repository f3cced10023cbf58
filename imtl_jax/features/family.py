"""A feature family: all that the rest of the package knows of one way to describe images."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from imtl_jax.core.individual import Individual
from imtl_jax.core.layers import Factors, Layers

Learned = Any  # What a family has learned: arrays and plain values in named tuples, or None.


class Batch(NamedTuple):
    """A few subjects on the model's grid. Blank ones may pad the batch; their rows are dropped."""

    images: jax.Array  # (n, M, p_1, ..., p_D); anything at all where not observed
    observed: jax.Array | None  # (n, M) or the images' shape
    layers: Layers


class Layout(NamedTuple):
    """The model's grid and layers."""

    modalities: Sequence[str]  # (M,) their names
    shape: tuple[int, ...]  # (p_1, ..., p_D)
    spacing: tuple[float, ...] | None  # (D,) in mm; NaN along an axis that has none
    rank: int
    individual: bool | Individual = True


class Training(NamedTuple):
    """A sample of the training subjects, without their labels.

    `over(function, shared)` runs the pure `function(shared, batch)` on each batch of the sample,
    and joins its results, any pytree of `(n, ...)`, into NumPy arrays with a row a subject.
    """

    over: Callable[[Callable[[Any, Batch], Any], Any], Any]
    bases: Factors
    layout: Layout
    seed: int
    options: Mapping[str, Any]  # The estimator's.


class Advice(NamedTuple):
    """What an estimator tries unless told otherwise. It follows its first family."""

    ranks: tuple[int, ...]
    penalties: tuple[float, ...]
    head: str


def _nothing(_: Any) -> None:
    return None


def _unchanged(
    state: Learned, described: np.ndarray, present: np.ndarray | None
) -> tuple[Learned, np.ndarray]:
    return state, described


class Family(NamedTuple):
    """Functions of the family's own state, which nothing else looks into.

    Attributes:
        describe: A batch's features `(n, F)`, each subject's from its own images alone.
        columns: Each feature's name and group. A family with none is not run.
        prepare: Given the estimator's options before any long work: raises if it cannot run.
        learn: The state, from unlabelled training subjects.
        settle: Given all training subjects' features `(N, F)`, and which modalities they have
            `(N, M)` or None for all, the final state and features. It spares a second pass.
        ready: What `describe` and `evidence` are given for a state: a pytree of arrays.
        evidence: Maps `(n, p_1, ..., p_D)` from a score's gradient `(n, F)` in the features.
            None takes the gradient of `describe`, times what the shared layers leave.
        stand_in: The value `(F,)` that each feature holds where it cannot be measured, or None.
        resolution: Differences in a feature below this are rounding.
        copies: Working memory in units of one subject's images: for each in a batch, and besides.
        advice: The ranks, penalties and head that suit it.
        records: The named tuples in its state, which a model file may hold; None if it is code.
        check: Raises a ValueError if a state from a file does not suit the model.
    """

    describe: Callable[[Learned, Batch], jax.Array]
    columns: Callable[[Learned, Layout], list[tuple[str, str]]]
    prepare: Callable[[Mapping[str, Any]], object] = _nothing
    learn: Callable[[Training], Learned] = _nothing
    settle: Callable[[Learned, np.ndarray, np.ndarray | None], tuple[Learned, np.ndarray]] = (
        _unchanged
    )
    ready: Callable[[Learned], Any] = lambda state: state
    evidence: Callable[[Learned, Batch, jax.Array], jax.Array] | None = None
    stand_in: Callable[[Learned], np.ndarray | None] = _nothing
    resolution: float = 0.0
    copies: tuple[float, float] = (8, 0)
    advice: Advice = Advice((12,), (1.0,), "blend")
    records: tuple[type, ...] | None = ()
    check: Callable[[Learned, Layout], None] = lambda state, layout: None
