"""Faint specks in what the shared layers leave, where no background hides them."""

import jax
import jax.numpy as jnp

from imtl_jax.features.descriptors.pooling import FLOOR, pool, step
from imtl_jax.features.descriptors.summary import TONES, Maps
from imtl_jax.features.descriptors.tiles import Tile, Tiling, by_level, shifted, sweep

LEVELS = 2
# In mean absolute deviations: 3.5 and 5 standard deviations of Gaussian noise. Noise alone passes
# the first so often in a large image that it would hide a few specks.
_OUTLIERS = {"specks": 4.4, "rare specks": 6.3}


def count_specks(
    plan: Tiling, residual: jax.Array, seen: jax.Array, attention: jax.Array | None
) -> tuple[Maps, Maps]:
    """Each modality's means `(L, M)`, and those `(L, 1)` of all together. See `summarise`."""

    def visit(tile: Tile, attention: jax.Array | None) -> tuple[jax.Array, jax.Array]:
        detail = shifted(plan, tile.sharp) - shifted(plan, tile.smooth)
        weights = tile.weights if attention is None else tile.weights * attention
        return jnp.where(tile.weights > 0, detail, 0), weights.sum(1)

    def measure(details: jax.Array, count: jax.Array) -> tuple[Maps, jax.Array]:
        def means(maps: Maps) -> Maps:
            sums = pool([x if attention is None else x * attention for x in maps.values()])
            shares = by_level(plan, sums.swapaxes(0, 1)) / count[:, None]
            return dict(zip(maps, jnp.unstack(shares, axis=1), strict=True))

        noise = means({"noise": abs(details)})["noise"] + FLOOR
        z = details * (1 / noise)[plan.level, :, None]
        outliers = {
            f"{tone} {kind}": step(sign * z - height)
            for tone, sign in TONES.items()
            for kind, height in _OUTLIERS.items()
        }
        return means(outliers) | {"noise": noise, "count": count}, z

    details, counts = sweep(plan, residual, seen, visit, attention)
    count = by_level(plan, counts)
    own, z = measure(details, count)
    if len(residual) == 1:
        return own, {}
    # A speck that all the modalities show stands out further in their mean.
    return own, measure(z.mean(1, keepdims=True), count.mean(1, keepdims=True))[0]
