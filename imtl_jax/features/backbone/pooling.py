"""A picture's features: statistics of its tokens at four depths of the network."""

import jax
import jax.numpy as jnp

from imtl_jax.compiler.program import program
from imtl_jax.features.backbone.network import DEPTHS

_STATISTICS = ("mean", "spread", "maximum")
# Each is as wide as the network.
POOLS = (
    "class token",
    *(f"{kind} at depth {d + 1}" for kind in _STATISTICS for d in range(DEPTHS)),
)


@program(options=False)
def pool(tokens: jax.Array, shares: jax.Array) -> jax.Array:
    """`(pools, W)` from tokens `(DEPTHS, 1 + T, W)`, and how much `(T,)` each patch counts."""
    return jnp.concatenate([(weights * x).sum(1) for weights, x in _averages(tokens, shares)])


@program(options=False)
def contributions(
    tokens: jax.Array, shares: jax.Array, typical: jax.Array, slopes: jax.Array
) -> jax.Array:
    """Each patch's part `(T,)` of `sum(slopes * (pool(tokens, shares) - typical))`."""
    pairs = [jnp.broadcast_arrays(*pair) for pair in _averages(tokens, shares)]
    weights, values = map(jnp.concatenate, zip(*pairs, strict=True))
    return (weights * (values - typical[:, None]) * slopes[:, None]).sum((0, 2))


def _averages(tokens: jax.Array, shares: jax.Array) -> list[tuple[jax.Array, jax.Array]]:
    """Each statistic as weights and values over the patches, which broadcast to `(depths, T, W)`.

    The class token belongs to all patches alike, and a maximum to the patch that reaches it.
    """
    patches = tokens[:, 1:]
    weights = (shares / jnp.where(shares.any(), shares.sum(), 1))[:, None]
    squares = jnp.square(patches - (weights * patches).sum(1, keepdims=True))
    spread = jnp.sqrt((weights * squares).sum(1, keepdims=True))
    highest = jnp.where(weights > weights.max() / 2, patches, -jnp.inf).argmax(1, keepdims=True)
    return [
        (weights, tokens[-1:, :1]),
        (weights, patches),
        (weights, squares / jnp.where(spread > 0, spread, 1)),
        ((jnp.arange(len(shares))[:, None] == highest) * shares.any(), patches),
    ]
