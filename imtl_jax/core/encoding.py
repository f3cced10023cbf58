"""Layers for new subjects on fixed bases. Each subject stops by itself, whatever its batch."""

import functools

import jax
import jax.numpy as jnp

from imtl_jax.core.canonical import canonical_individual
from imtl_jax.core.implicit import with_implicit_gradient
from imtl_jax.core.layers import Factors, Layers, basis_images, blank_layers, individual_energy
from imtl_jax.core.numerics import epsilon, flat
from imtl_jax.core.starts import start_individual, start_weights
from imtl_jax.core.subjects import Subjects, complete, prepare, project
from imtl_jax.core.updates import (
    keep_where,
    update_individual,
    update_weights,
    weights_normal,
    weights_target,
)


@functools.partial(jax.jit, static_argnames="individual")
def encode_subjects(
    bases: Factors,
    images: jax.Array,
    observed: jax.Array | None,
    penalty: jax.Array,
    tol: jax.Array,
    max_iter: jax.Array,
    individual: bool,
) -> Layers:
    """`encode` without its checks."""
    subjects = prepare(images, observed)
    constants = jax.lax.stop_gradient((bases, subjects, penalty, tol))
    layers = with_implicit_gradient(
        _solve(*constants, max_iter, individual), bases, subjects, penalty
    )
    return layers._replace(individual=canonical_individual(layers.individual))


def _solve(
    bases: Factors,
    subjects: Subjects,
    penalty: jax.Array,
    tol: jax.Array,
    max_iter: jax.Array,
    individual: bool,
) -> Layers:
    """Alternates the weights with MBI steps. Complete images are projected only once."""
    present, patterns = subjects.present, basis_images(bases)
    normal = weights_normal(bases, present)
    projected = project(subjects.images, patterns)
    rounding = epsilon(projected) ** 2 * jnp.sum(flat(subjects.images) ** 2, axis=1)

    def step(carry: tuple[Layers, jax.Array, jax.Array]) -> tuple[Layers, jax.Array, jax.Array]:
        old, moving, count = carry
        filled = complete(subjects, old)
        new, own_gains = old, jnp.zeros_like(rounding)
        if individual:
            new, own_gains = update_individual(old, filled.total, present, penalty)
        current = projected if subjects.pixels is None else project(filled.images, patterns)
        new, gains = update_weights(new, weights_target(new, current, present), normal)
        gaining = gains + own_gains > tol * individual_energy(new.individual) + rounding
        return keep_where(moving, new, old), moving & gaining, count + 1

    layers = start_weights(blank_layers(bases, len(projected)), subjects)
    if individual:
        layers = start_individual(layers, subjects)
    start = (layers, jnp.ones(len(projected), bool), jnp.zeros_like(max_iter))
    return jax.lax.while_loop(lambda c: c[1].any() & (c[2] < max_iter), step, start)[0]
