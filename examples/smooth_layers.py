"""A constraint of your own: every factor is a sum of a few slow cosines."""

import jax
import numpy as np

import imtl_jax as imtl

SIDE, WAVES = 32, 6
cosines = np.cos(np.pi * np.outer(np.arange(SIDE) + 0.5, np.arange(WAVES)) / SIDE)
cosines /= np.linalg.norm(cosines, axis=0)  # Orthonormal columns.


def smooth(factor: jax.Array) -> jax.Array:
    """The nearest smooth factor. For other sides, build the cosines from `len(factor)`."""
    return factor @ cosines @ cosines.T


rng = np.random.default_rng(0)
rows, columns = cosines @ rng.normal(size=(2, WAVES, 2))
clean = np.einsum("nr,ir,jr->nij", rng.normal(size=(20, 2)), rows, columns)[:, None]
images = clean + rng.normal(0, 0.3, clean.shape)

errors = {}
for name, constraint in {"free": None, "smooth": smooth}.items():
    result = imtl.fit(jax.random.key(0), images, rank=2, constraint=constraint)
    errors[name] = np.linalg.norm(imtl.reconstruct(result.layers) - clean) / np.linalg.norm(clean)
    print(f"{name} layers miss the clean images by {errors[name]:.0%}")
