"""A picture's features: statistics of its tokens at four depths of the network."""

import jax
import jax.numpy as jnp

from imtl_jax.features.backbone.network import DEPTHS

# Each is as wide as the network.
POOLS = (
    "class token",
    *(f"{kind} at depth {d + 1}" for kind in ("mean", "spread") for d in range(DEPTHS)),
)


@jax.jit
def pool(tokens: jax.Array, shares: jax.Array) -> jax.Array:
    """`(pools, W)` from tokens `(DEPTHS, 1 + T, W)`, and how much `(T,)` each patch counts."""
    return _terms(tokens, shares).sum(1)


@jax.jit
def contributions(
    tokens: jax.Array, shares: jax.Array, typical: jax.Array, slopes: jax.Array
) -> jax.Array:
    """Each patch's part `(T,)` of `sum(slopes * (pool(tokens, shares) - typical))`."""
    departures = _terms(tokens, shares) - _weights(shares) * typical[:, None]
    return (departures * slopes[:, None]).sum((0, 2))


def _terms(tokens: jax.Array, shares: jax.Array) -> jax.Array:
    """`(pools, T, W)`: what each patch adds to a feature. The class token belongs to all alike."""
    patches, weights = tokens[:, 1:], _weights(shares)
    squares = weights * jnp.square(patches - (weights * patches).sum(1, keepdims=True))
    spread = jnp.sqrt(squares.sum(1, keepdims=True))
    return jnp.concatenate(
        [weights * tokens[-1:, :1], weights * patches, squares / jnp.where(spread > 0, spread, 1)]
    )


def _weights(shares: jax.Array) -> jax.Array:  # (T, 1), summing to 1 unless all are 0
    return (shares / jnp.where(shares.any(), shares.sum(), 1))[:, None]
