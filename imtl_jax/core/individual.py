"""A kind of individual layer: all that the solver knows of it, as functions of one subject."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

Parameters = Any  # One subject's individual layer: any pytree of arrays.


def _free(_: Parameters) -> float:
    return 0.0


@dataclasses.dataclass(frozen=True)
class Individual:
    """A kind of individual layer S, for `individual=`. Its pure functions see one subject.

    The solver takes the shared layers out of a subject's images `(M, p_1, ..., p_D)`, and has the
    kind explain the residual. It deals with masks, batches and gradients itself.

    Args:
        start: `(residual, seen) -> parameters`, any pytree of arrays. The residual is zero where
            the booleans `seen` are false. Gradients do not pass through it.
        improve: `(parameters, target, step) -> parameters` that lower, or better minimise,
            `‖target - S‖² + step * cost`. It is repeated until S stops changing.
        image: `parameters -> S`, in the images' shape.
        cost: `parameters -> ()`, the kind's own term in the objective. By default it is zero.
        restart: For parameters that are too large to keep. A fit then calls this, in the manner of
            `start`, in every iteration, and `start` only at its end.
    """

    start: Callable[[jax.Array, jax.Array], Parameters]
    improve: Callable[[Parameters, jax.Array, jax.Array], Parameters]
    image: Callable[[Parameters], jax.Array]
    cost: Callable[[Parameters], jax.Array | float] = _free
    restart: Callable[[jax.Array, jax.Array], Parameters] | None = None


class BuiltIn(Individual):
    """A kind that its arguments define, so that equal ones share compiled code and can be saved."""

    def _asdict(self) -> dict[str, Any]:
        raise NotImplementedError

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(self._asdict().values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BuiltIn) and self.__reduce__() == other.__reduce__()

    def __hash__(self) -> int:
        return hash(self.__reduce__())

    def __repr__(self) -> str:
        stated = (repr(value) for value in self._asdict().values() if value is not None)
        return f"{type(self).__name__}({', '.join(stated)})"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class IndividualLayers:
    """`Layers.individual` for an `Individual` kind."""

    kind: Individual = dataclasses.field(metadata={"static": True})
    parameters: Parameters  # With a leading axis of subjects. None in a `State`, if it restarts.

    def images(self) -> jax.Array:  # (N, M, p_1, ..., p_D)
        if self.parameters is None:
            raise ValueError(f"a state keeps no layers of {self.kind!r}; `finish` gives them")
        return jax.vmap(self.kind.image)(self.parameters)

    def costs(self) -> jax.Array:  # (N,)
        return jax.vmap(lambda each: jnp.asarray(self.kind.cost(each)))(self.parameters)
