"""The paper's features: the weights w, the individual layer's size μ, and its unit factors s."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from imtl_jax.core.layers import Layers, individual_energy
from imtl_jax.core.numerics import power, unit


@jax.jit
def paper_features(layers: Layers) -> jax.Array:
    """`(w, μ, s¹, ..., s^D)` for each subject: `(N, R + 1 + p_1 + ... + p_D)`.

    The paper lists each weight once a modality. Those copies are proportional, so one is kept.
    """
    size = power(individual_energy(layers.individual), 0.5)[:, None]
    factors = [unit(factor, axis=1) for factor in layers.individual]
    return jnp.concatenate([layers.weights, size, *factors], axis=1)


def paper_feature_table(rank: int, sizes: Sequence[int]) -> list[tuple[str, str]]:
    """Each feature's name and group, for images of spatial shape `sizes`."""
    return [
        *((f"weight of shared layer {r + 1}", "weights") for r in range(rank)),
        ("size of the individual layer", "individual size"),
        *(
            (f"individual layer at position {i} of axis {d + 1}", "individual place")
            for d, size in enumerate(sizes)
            for i in range(size)
        ),
    ]
