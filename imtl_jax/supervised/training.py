"""The one training loop: an optimiser on small batches, keeping the step that validates best."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

_BATCH = 32
_STEPS_A_ROUND = 5


class Trained(NamedTuple):
    parameters: Any
    losses: jax.Array  # (rounds + 1,) on the validation subjects, at the start and after each round
    diverged: jax.Array  # () whether a loss was not finite; the parameters are from before that


def train(
    key: jax.Array,
    start: Any,
    optimiser: optax.GradientTransformationExtraArgs,
    steps: int,
    loss: Callable[[Any, Any], jax.Array],
    validation_loss: Callable[[Any], jax.Array],
    data: Any,
) -> Trained:
    """Minimises `loss(parameters, batch)` over batches of `data`, a pytree of arrays `(N, ...)`."""
    count, rounds = len(jax.tree.leaves(data)[0]), -(-steps // _STEPS_A_ROUND)
    keys = jax.random.split(key, (rounds + 1, _STEPS_A_ROUND)).ravel()

    def step(index: jax.Array, carry: tuple) -> tuple:
        parameters, state = carry
        rows = jax.random.choice(keys[index], count, (min(count, _BATCH),), replace=False)
        batch = jax.tree.map(lambda x: x[rows], data)
        value, gradient = jax.value_and_grad(loss)(parameters, batch)
        search = {"value": value, "grad": gradient, "value_fn": lambda p: loss(p, batch)}
        with jax.numpy_dtype_promotion("standard"):  # Optax mixes its step count with floats.
            moves, state = optimiser.update(gradient, state, parameters, **search)
        return optax.apply_updates(parameters, moves), state

    def round_(carry: tuple, index: jax.Array) -> tuple[tuple, jax.Array]:
        current, best, lowest = carry
        now = validation_loss(current[0])
        better = now < lowest  # False for NaN.
        best = jax.tree.map(lambda a, b: jnp.where(better, a, b), current[0], best)
        first = index * _STEPS_A_ROUND  # From `steps` on, a round only validates.
        current = jax.lax.fori_loop(
            first, jnp.minimum(first + _STEPS_A_ROUND, steps), step, current
        )
        return (current, best, jnp.where(better, now, lowest)), now

    highest = jnp.full((), jnp.inf, jax.tree.leaves(start)[0].dtype)
    (_, best, _), losses = jax.lax.scan(
        round_, ((start, optimiser.init(start)), start, highest), jnp.arange(rounds + 1)
    )
    finite = jnp.isfinite(losses)
    return Trained(best, jnp.where(finite, losses, jnp.inf), ~finite.all())
