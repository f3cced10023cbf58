"""A user's own function `(images, layers) -> (n, F)` as a family."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from imtl_jax.compiler.program import program
from imtl_jax.core.individual import Individual, IndividualLayers
from imtl_jax.core.layers import Layers, blank_layers
from imtl_jax.core.subjects import prepare
from imtl_jax.features.family import Batch, Family, Layout

Function = Callable[[jax.Array, Layers], jax.Array]


@functools.lru_cache(maxsize=16)  # So that refits find its compiled code.
def own_family(function: Function) -> Family:
    """It sees one subject at a time, so that none can leak into another, and 0 where unobserved."""
    name = getattr(getattr(function, "func", function), "__name__", type(function).__name__)
    name = "own" if name == "<lambda>" else name

    def one(image: jax.Array, layers: Layers) -> jax.Array:  # (F,)
        weights, individual = jax.tree.map(lambda x: x[None], (layers.weights, layers.individual))
        values = function(image[None], Layers(weights, layers.bases, individual))
        shape = getattr(values, "shape", None)
        if shape is None or len(shape) not in (1, 2) or shape[0] != 1 or 0 in shape:
            raise ValueError(
                f"the feature function {name} must return an array (n, F), but for n = 1 it "
                f"returned {type(values).__name__ if shape is None else f'the shape {shape}'}"
            )
        return jnp.asarray(values, image.dtype).ravel()

    @program
    def describe(_: None, batch: Batch) -> jax.Array:
        images = prepare(batch.images, batch.observed).images
        return jax.vmap(one, (0, Layers(0, None, 0)))(images, batch.layers)  # type: ignore[arg-type]

    def columns(_: None, layout: Layout) -> list[tuple[str, str]]:
        def trace() -> jax.Array:
            count = len(layout.modalities)
            bases = tuple(jnp.zeros((count, p, layout.rank), jnp.float32) for p in layout.shape)
            images = jnp.zeros((1, count, *layout.shape), jnp.float32)
            layers = blank_layers(bases, 1)
            if isinstance(kind := layout.individual, Individual):
                own = IndividualLayers(kind, jax.vmap(kind.start)(images, images == 0))
                layers = layers._replace(individual=own)
            return describe(None, Batch(images, None, layers))

        width = jax.eval_shape(trace).shape[1]
        return [(f"{name} {f + 1}" if width > 1 else name, name) for f in range(width)]

    return Family(describe, columns, records=None)
