"""Algorithm 1 with the paper's own schedule and absolute tolerances, from the same updates."""

import math

import jax
import jax.numpy as jnp

from imtl_jax.core.layers import Layers, basis_images, reconstruct
from imtl_jax.core.objective import penalised_loss
from imtl_jax.core.solver import State
from imtl_jax.core.starts import start_individual
from imtl_jax.core.subjects import Subjects, complete, pool, project
from imtl_jax.core.updates import (
    keep_where,
    update_bases,
    update_individual,
    update_weights,
    weights_normal,
    weights_target,
)

OUTER_TOL = 1e-3
_INNER_TOL = 1e-4
_INNER_LIMIT = 500  # The paper has none, but its tolerances can lie below the rounding of pixels.


def iterate_as_printed(
    subjects: Subjects, state: State, penalty: jax.Array, tol: jax.Array, individual: bool
) -> State:
    """Steps 2 to 4: the modality layers until they settle, then the individual ones."""
    old, now = state.layers, state.iterations
    filled = complete(subjects, old)
    layers, damping = _modality_layers(filled, old, state.damping, penalty)
    if individual:
        layers = _individual_layers(filled, start_individual(layers, subjects), penalty)
    before, after = (penalised_loss(each, subjects, penalty) for each in (old, layers))
    return State(
        layers=layers,
        damping=damping,
        history=state.history.at[now].set(before).at[now + 1].set(after),
        measured=after,
        iterations=now + 1,
        settled=jnp.mean((reconstruct(layers) - reconstruct(old)) ** 2) <= tol,
    )


def _modality_layers(
    subjects: Subjects, layers: Layers, damping: jax.Array, penalty: jax.Array
) -> tuple[Layers, jax.Array]:
    """Step 2: the weights, then one MBI step a modality, repeated."""
    images, present = subjects.images, subjects.present
    entries = layers.weights.shape[1] * math.prod(images.shape[1:])

    def step(carry: tuple) -> tuple:
        old, damping, _, count = carry
        target = weights_target(old, project(images, basis_images(old.bases)), present)
        new, _ = update_weights(old, target, weights_normal(old.bases, present))
        pooled = pool(images, new.weights)
        new, damping, _, _ = update_bases(new, pooled, present, penalty, damping, individual=True)
        moved = sum(jnp.sum((a - b) ** 2) for a, b in zip(new.bases, old.bases, strict=True))
        change = jnp.mean((new.weights - old.weights) ** 2) + moved / entries
        # The first weights were fitted to these very bases, so their standing still means nothing.
        return new, damping, (change > _INNER_TOL) | (count == 0), count + 1

    start = (layers, damping, True, 0)
    return jax.lax.while_loop(lambda c: c[2] & (c[3] < _INNER_LIMIT), step, start)[:2]


def _individual_layers(subjects: Subjects, layers: Layers, penalty: jax.Array) -> Layers:
    """Step 3: MBI steps for each subject until its own layer settles."""
    pixels = math.prod(subjects.images.shape[2:])

    def step(carry: tuple) -> tuple:
        old, moving, count = carry
        new, _ = update_individual(old, subjects.total, subjects.present, penalty)
        pairs = zip(new.individual, old.individual, strict=True)
        change = sum(jnp.sum((a - b) ** 2, axis=1) for a, b in pairs) / pixels
        return keep_where(moving, new, old), moving & (change > _INNER_TOL), count + 1

    start = (layers, jnp.ones(len(layers.weights), bool), 0)
    return jax.lax.while_loop(lambda c: c[1].any() & (c[2] < _INNER_LIMIT), step, start)[0]
