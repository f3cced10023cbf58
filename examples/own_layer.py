"""An individual layer of your own: a stripe pattern, as from a scanner's faulty lines."""

import jax
import jax.numpy as jnp
import numpy as np

import imtl_jax as imtl

SHAPE, PRICE = (2, 16, 16), 4.0

# The parameters are an offset for each row of each modality, with a lasso to keep most at zero.
stripes = imtl.Individual(
    start=lambda residual, seen: jnp.zeros(residual.shape[:2], residual.dtype),
    improve=lambda _, target, step: shrink(target.mean(axis=2), step * PRICE / (2 * SHAPE[2])),
    image=lambda offsets: jnp.broadcast_to(offsets[:, :, None], SHAPE),
    cost=lambda offsets: PRICE * jnp.abs(offsets).sum(),
)


def shrink(values: jax.Array, by: jax.Array) -> jax.Array:
    return values - jnp.clip(values, -by, by)


rng = np.random.default_rng(0)
shared = np.einsum("nr,mir,mjr->nmij", rng.normal(size=(20, 2)), *rng.normal(size=(2, 2, 16, 2)))
faults = 3.0 * (rng.random((20, 2, 16, 1)) < 0.1)
images = shared + faults + rng.normal(0, 0.1, shared.shape)
result = imtl.fit(jax.random.key(0), images, rank=2, individual=stripes)
found = imtl.decompose(result.layers, images).own


def energy(pixels: jax.Array) -> jax.Array:
    layers = imtl.encode(result.layers.bases, pixels, individual=stripes)
    return jnp.sum(imtl.decompose(layers, pixels).own ** 2)


gradient = jax.grad(energy)(jnp.asarray(images))  # Through the encoding, to every pixel.
print(f"the stripes are missed by {np.linalg.norm(found - faults) / np.linalg.norm(found):.0%}")
