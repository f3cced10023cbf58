"""The paper's features: the weights w, the individual layer's size μ, and its unit factors s."""

import jax
import jax.numpy as jnp

from imtl_jax.compiler.program import program
from imtl_jax.core.individual import IndividualLayers
from imtl_jax.core.layers import Layers, individual_energy
from imtl_jax.core.numerics import power, unit
from imtl_jax.features.family import Advice, Family, Layout


@program
def paper_features(layers: Layers) -> jax.Array:
    """`(w, μ, s¹, ..., s^D)` for each subject of `layers`: `(N, R + 1 + p_1 + ... + p_D)`.

    The paper lists each weight once a modality. Those copies are proportional, so one is kept.
    For an `Individual` kind, `s` is the root of its energy along each axis.
    """
    size = power(individual_energy(layers.individual), 0.5)[:, None]
    factors = layers.individual
    if isinstance(factors, IndividualLayers):
        squares, axes = factors.images() ** 2, {*range(1, 2 + len(layers.bases))}
        factors = [
            power(squares.sum(sorted(axes - {2 + d})), 0.5) for d in range(len(layers.bases))
        ]
    return jnp.concatenate([layers.weights, size, *(unit(s, axis=1) for s in factors)], axis=1)


def _columns(_: None, layout: Layout) -> list[tuple[str, str]]:
    return [
        *((f"weight of shared layer {r + 1}", "weights") for r in range(layout.rank)),
        ("size of the individual layer", "individual size"),
        *(
            (f"individual layer at position {i} of axis {d + 1}", "individual place")
            for d, size in enumerate(layout.shape)
            for i in range(size)
        ),
    ]


FAMILY = Family(
    describe=lambda _, batch: paper_features(batch.layers),
    columns=_columns,
    advice=Advice(ranks=(3, 12), penalties=(1.0, 100.0), head="l1"),
)
