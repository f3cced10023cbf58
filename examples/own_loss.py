"""Trains the bases through `encode` to set two classes apart, and saves a model on them."""

import jax
import jax.numpy as jnp
import optax

import imtl_jax as imtl

images, labels = imtl.simulate(seed=0, subjects=40, size=12, spot_height=0.3)[:2]
start = imtl.fit(jax.random.key(0), images, rank=2).layers.bases


def loss(bases: tuple[jax.Array, ...]) -> jax.Array:
    layers = imtl.encode(bases, images)
    correlation = jnp.corrcoef(layers.weights[:, 0], labels)[0, 1]
    return imtl.objective(layers, images) / jnp.sum(images**2) - correlation**2


optimiser = optax.adam(0.01)


@jax.jit
def step(bases: tuple[jax.Array, ...], state: optax.OptState) -> tuple:
    value, gradient = jax.value_and_grad(loss)(bases)
    updates, state = optimiser.update(gradient, state)
    return optax.apply_updates(bases, updates), state, value


bases, state, losses = start, optimiser.init(start), []
for _ in range(30):
    bases, state, value = step(bases, state)
    losses.append(float(value))
print(f"the loss fell from {losses[0]:.3f} to {losses[-1]:.3f}")

model = imtl.IMTLClassifier(bases=bases).fit(images, labels)
imtl.save(model, "own_loss.imtl")
