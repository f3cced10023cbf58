"""The model that all three variants train: layers, optional filters, and a linear head."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from imtl_jax.core.encoding import encode_subjects
from imtl_jax.core.layers import Factors, population
from imtl_jax.core.numerics import einsum, epsilon, power
from imtl_jax.core.subjects import spread
from imtl_jax.supervised.filters import PatchFilters, SeparableFilters

_ENCODING_STEPS = 20  # Two suffice unless pixels are missing.


class Units(NamedTuple):
    """`(x - centre) * gain` is standardised."""

    centre: jax.Array
    gain: jax.Array

    @classmethod
    def of(cls, x: jax.Array, seen: jax.Array, axes: tuple[int, ...]) -> "Units":
        """From the entries of `x` that are `seen`, over `axes`. Constants get the gain 0."""
        seen = jnp.broadcast_to(seen, x.shape)
        count = jnp.maximum(seen.sum(axes, x.dtype, keepdims=True), 1)
        centre = jnp.where(seen, x, 0).sum(axes, keepdims=True) / count
        variance = jnp.where(seen, (x - centre) ** 2, 0).sum(axes, keepdims=True) / count
        varies = variance > (16 * epsilon(x) * centre) ** 2
        return cls(centre, power(jnp.where(varies, variance, 0), -0.5))

    def apply(self, x: jax.Array) -> jax.Array:
        return (x - self.centre) * self.gain


class SupervisedModel(NamedTuple):
    """Arrays only. K is the number of classes, or 1 for a response."""

    bases: Factors
    filters: SeparableFilters | PatchFilters | None
    map_units: Units  # (1, 2M, 1, ..., 1) of the residuals, then the images
    feature_units: Units  # (1, F)
    coef: jax.Array  # (F, K)
    intercept: jax.Array  # (K,)


class View(NamedTuple):
    """Subjects as some bases see them."""

    weights: jax.Array  # (N, R)
    residual: jax.Array  # (N, M, p_1, ..., p_D), zero where unobserved
    images: jax.Array  # likewise
    seen: jax.Array  # booleans that broadcast against them


def view(bases: Factors, images: jax.Array, observed: jax.Array | None) -> View:
    """Encodes the weights alone: a subject's own layer stays in the residual, for the filters."""
    zero = jnp.zeros((), images.dtype)
    steps = np.int32(_ENCODING_STEPS)
    layers = encode_subjects(bases, images, observed, zero, zero, steps, individual=False)
    seen = spread(jnp.ones((), bool) if observed is None else observed, images)
    images = jnp.where(seen, images, 0)
    return View(layers.weights, jnp.where(seen, images - population(layers), 0), images, seen)


def map_units(subjects: View) -> Units:
    """The units of each modality's residual and image."""
    axes = (0, *range(2, subjects.images.ndim))
    units = (Units.of(x, subjects.seen, axes) for x in (subjects.residual, subjects.images))
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b], axis=1), *units)


def maps(units: Units, subjects: View) -> jax.Array:  # (N, 2M, p_1, ..., p_D)
    """What the filters look at: the standardised residuals, then images; 0 where unobserved."""
    both = units.apply(jnp.concatenate([subjects.residual, subjects.images], axis=1))
    seen = subjects.seen
    return jnp.where(seen if seen.shape[1] == 1 else jnp.concatenate([seen, seen], axis=1), both, 0)


def features(model: SupervisedModel, subjects: View) -> jax.Array:  # (N, F)
    """The layers' weights, the filters' pooled responses, or both."""
    if model.filters is None:
        return subjects.weights
    pooled = model.filters.pool(maps(model.map_units, subjects), subjects.seen)
    if isinstance(model.filters, SeparableFilters):  # The layers act through the residual alone.
        return pooled
    return jnp.concatenate([subjects.weights, pooled], axis=1)


def head(model: SupervisedModel, features: jax.Array) -> jax.Array:  # (N, K)
    """A linear model of the features, softly clipped so that no wild one decides."""
    standard = 3 * jnp.tanh(model.feature_units.apply(features) / 3)
    return einsum("nf,fk->nk", standard, model.coef) + model.intercept[None]


@jax.jit
def outputs(model: SupervisedModel, images: jax.Array, observed: jax.Array | None) -> jax.Array:
    """Logits or responses `(N, K)`."""
    return head(model, features(model, view(model.bases, images, observed)))


@jax.jit
def pixel_evidence(
    model: SupervisedModel, images: jax.Array, observed: jax.Array | None, directions: jax.Array
) -> jax.Array:
    """Maps `(N, p_1, ..., p_D)` that explain each subject's outputs along its direction `(N, K)`.

    Each pixel's gradient times its distance from the modality's mean.
    """
    subjects = view(model.bases, images, observed)
    gradient = jax.grad(lambda x: (outputs(model, x, observed) * directions).sum())(subjects.images)
    return (gradient * (subjects.images - model.map_units.centre[:, images.shape[1] :])).sum(axis=1)
