"""An estimator's options as a record, and the checks that turn them into candidates to try."""

import itertools
import numbers
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from imtl_jax.core import checks
from imtl_jax.core.api import MAX_ITER
from imtl_jax.core.constraints import Constraint
from imtl_jax.core.individual import Individual
from imtl_jax.runtime.decomposition import Settings
from imtl_jax.runtime.families import Features, Key, family, family_keys

# Looser than `fit`'s. On real images the last per cent of the objective takes hundreds of
# iterations, and is bought with large layers that cancel each other.
TOL = 1e-3
OF_THE_MACHINE = ("memory", "checkpoint", "devices", "verbose")  # A model file does not keep these.

Seed = int | np.random.RandomState | np.random.Generator | None


class Options(NamedTuple):
    """The arguments of `IMTLClassifier`, unchecked."""

    rank: int | Sequence[int] | None = None
    penalty: float | Sequence[float] | None = None
    features: Features = "auto"
    backbone: str | os.PathLike[str] | None = None
    head: Any = "auto"
    prevalence: Any = None
    supervision: str | None = None
    resize: str = "auto"
    constraint: Constraint = None
    bases: Sequence[Any] | None = None
    individual: bool | Individual = True
    starts: int = 1
    tol: float = TOL
    max_iter: int = MAX_ITER
    memory: float | None = None
    checkpoint: str | os.PathLike[str] | None = None
    devices: int | str | None = None
    verbose: bool = False
    random_state: Seed = 0

    def families(self) -> tuple[Key, ...]:
        return family_keys(self.features, self.backbone is not None)

    def given_bases(self) -> tuple[np.ndarray, ...] | None:
        if self.bases is None:
            return None
        listed = self.bases if isinstance(self.bases, list | tuple) else []
        shapes = [np.shape(basis) if hasattr(basis, "shape") else () for basis in listed]
        if len(shapes) < 2 or {len(s) for s in shapes} != {3} or len({s[::2] for s in shapes}) > 1:
            raise ValueError(
                "bases must hold an array (M, p_d, R) for each spatial mode, as "
                f"`result.layers.bases` does, but have the shapes {shapes}"
            )
        bases = tuple(np.asarray(basis, np.float32) for basis in listed)
        if not all(np.isfinite(basis).all() for basis in bases):
            raise ValueError("bases must be finite")
        return bases

    def decompositions(self, tuned: bool = True) -> list[Settings]:
        """Each pair of a rank and a penalty to try; unless `tuned`, just the one that is given."""
        advice, bases, seed = family(self.families()[0]).advice, self.given_bases(), self._seed()
        ranks, penalties = [self.rank], [self.penalty]
        if self.supervision == "joint":
            checks.as_switch(self.individual, "joint supervision")
        if tuned:
            ranks = _choices("rank", self.rank, advice.ranks)
            penalties = _choices(
                "penalty", self.penalty, advice.penalties if self.individual is True else [1.0]
            )
        each = (
            Settings(
                rank=checks.check_count("rank", rank if bases is None else bases[0].shape[2]),
                penalty=float(checks.as_scalar("penalty", penalty, float)),
                individual=checks.as_individual(self.individual, self.constraint),
                starts=checks.check_count("starts", self.starts),
                tol=float(checks.as_scalar("tol", self.tol, float)),
                max_iter=checks.check_count("max_iter", self.max_iter),
                seed=seed,
                constraint=constraint,
            )
            for constraint in [checks.as_constraint(self.constraint)]
            for rank, penalty in itertools.product(ranks, penalties)
        )
        return list(dict.fromkeys(each))

    def heads(self) -> list[Any]:
        """Each head to try, by its name or as a scikit-learn estimator."""
        usual = family(self.families()[0]).advice.head
        return [usual if kind == "auto" else kind for kind in _choices("head", self.head, ["auto"])]

    def _seed(self) -> int:
        """None means 0: NumPy's global generator is never read."""
        state = 0 if self.random_state is None else self.random_state
        if isinstance(state, np.random.RandomState):
            return int(state.randint(2**31))
        if isinstance(state, np.random.Generator):
            return int(state.integers(2**31))
        if isinstance(state, numbers.Integral) and 0 <= state < 2**32:
            return int(state)
        raise ValueError(f"random_state must be a whole number below 2**32, not {state!r}")


def _choices(name: str, value: Any, default: Sequence[Any]) -> list[Any]:
    if value is None:
        return list(default)
    if not isinstance(value, list | tuple | range | np.ndarray):
        return [value]
    if not len(value):
        raise ValueError(f"{name} must offer at least one candidate")
    return list(value)
