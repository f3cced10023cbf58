"""The one training loop: Adam on small batches, keeping the step that validates best."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

_BATCH = 32
_ROUNDS, _STEPS_A_ROUND = 12, 5


class Trained(NamedTuple):
    parameters: Any
    losses: jax.Array  # (rounds + 1,) on the validation subjects, at the start and after each round
    diverged: jax.Array  # () whether a loss was not finite; the parameters are from before that


def train(
    key: jax.Array,
    start: Any,
    rates: Any,
    loss: Callable[[Any, Any], jax.Array],
    validation_loss: Callable[[Any], jax.Array],
    data: Any,
) -> Trained:
    """Minimises `loss(parameters, batch)` over batches of `data`, a pytree of arrays `(N, ...)`.

    `rates` has a learning rate for each array in `start`. Adam moves no entry by much more than
    its rate in a step, so the few steps also bound how far the parameters stray from their start.
    """
    optimiser = optax.scale_by_adam(b1=0.8, b2=0.99)
    count = len(jax.tree.leaves(data)[0])

    def step(carry: tuple, key: jax.Array) -> tuple[tuple, None]:
        parameters, state = carry
        batch = jax.random.choice(key, count, (min(count, _BATCH),), replace=False)
        gradient = jax.grad(loss)(parameters, jax.tree.map(lambda x: x[batch], data))
        moves, state = optimiser.update(gradient, state)
        return (jax.tree.map(lambda p, r, m: p - r * m, parameters, rates, moves), state), None

    def round_(carry: tuple, index: jax.Array) -> tuple[tuple, jax.Array]:
        current, best, lowest = carry
        now = validation_loss(current[0])
        better = now < lowest  # False for NaN.
        best = jax.tree.map(lambda a, b: jnp.where(better, a, b), current[0], best)
        current = jax.lax.cond(  # The last round only validates.
            index < _ROUNDS, lambda: jax.lax.scan(step, current, keys[index])[0], lambda: current
        )
        return (current, best, jnp.where(better, now, lowest)), now

    highest = jnp.full((), jnp.inf, jax.tree.leaves(start)[0].dtype)
    keys = jax.random.split(key, (_ROUNDS + 1, _STEPS_A_ROUND))
    (_, best, _), losses = jax.lax.scan(
        round_, ((start, optimiser.init(start)), start, highest), jnp.arange(_ROUNDS + 1)
    )
    finite = jnp.isfinite(losses)
    return Trained(best, jnp.where(finite, losses, jnp.inf), ~finite.all())
