"""A loop of your own: the penalty starts small, where the fit moves fast, and grows."""

import jax
import jax.numpy as jnp

import imtl_jax as imtl

images = imtl.simulate(seed=0, subjects=40, size=12).images
penalties = jnp.geomspace(0.1, 1000, 60)


@jax.jit
def anneal(key: jax.Array, images: jax.Array) -> tuple[imtl.FitResult, jax.Array]:
    def step(state: imtl.State, penalty: jax.Array) -> tuple[imtl.State, jax.Array]:
        state = imtl.step(state, images, penalty=penalty)
        return state, state.objective

    state, objectives = jax.lax.scan(step, imtl.begin(key, images, rank=2), penalties)
    return imtl.finish(state, images, penalty=penalties[-1]), objectives


result, objectives = anneal(jax.random.key(0), images)
error = imtl.objective(result.layers, images, penalty=0.0)
print(f"the objective is {result.objective:.1f}, of which the squared error is {error:.1f}")
