"""The model that all three variants train: layers, optional filters, and a linear head."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from imtl_jax.compiler.program import program
from imtl_jax.core.encoding import encode_subjects, solve_subjects
from imtl_jax.core.layers import Factors, Layers, individual_energy, population, reconstruct
from imtl_jax.core.numerics import einsum, epsilon, power
from imtl_jax.core.objective import overlap
from imtl_jax.core.subjects import prepare, spread
from imtl_jax.supervised.filters import PatchFilters, SeparableFilters

# The tolerance and the most steps. Stored models were trained with these.
_WEIGHTS_ALONE = 0.0, 20  # Two steps suffice unless pixels are missing.
_WHOLE = 1e-5, 300  # The size of an individual layer settles long before its place does.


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
    penalty: jax.Array | None = None  # () λ of the encoding; None if it has no individual layers


class View(NamedTuple):
    """Subjects as some bases see them."""

    layers: Layers
    residual: jax.Array  # (N, M, p_1, ..., p_D), zero where unobserved
    images: jax.Array  # likewise
    seen: jax.Array  # booleans that broadcast against them


def view(
    bases: Factors, images: jax.Array, observed: jax.Array | None, penalty: jax.Array | None = None
) -> View:
    """With no `penalty`, encodes the weights alone: a subject's own layer stays in the residual."""
    tol, steps = _WEIGHTS_ALONE if penalty is None else _WHOLE
    limits = jnp.asarray(tol, images.dtype), np.int32(steps)
    if penalty is None:
        zero = jnp.zeros((), images.dtype)
        layers = encode_subjects(bases, images, observed, zero, *limits, individual=False)
        fitted = population(layers)
    else:
        layers = solve_subjects(bases, images, observed, penalty, *limits, individual=True).layers
        fitted = reconstruct(layers)
    seen = spread(jnp.ones((), bool) if observed is None else observed, images)
    images = jnp.where(seen, images, 0)
    return View(layers, jnp.where(seen, images - fitted, 0), images, seen)


def reconstruction_loss(
    subjects: View, observed: jax.Array | None, penalty: jax.Array | None
) -> jax.Array:
    """The decomposition's objective at the subjects' layers, over the count of pixels."""
    error = jnp.mean(subjects.residual**2)
    if penalty is None:
        return error
    present = prepare(subjects.images, observed).present
    return error + penalty * overlap(subjects.layers, present) / float(subjects.images.size)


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
    """The layers' weights with any individual layer's size, the filters' responses, or both."""
    own = [subjects.layers.weights]
    if model.penalty is not None:
        own.append(power(individual_energy(subjects.layers.individual), 0.5)[:, None])
    if model.filters is None:
        return jnp.concatenate(own, axis=1)
    pooled = model.filters.pool(maps(model.map_units, subjects), subjects.seen)
    if isinstance(model.filters, SeparableFilters):  # The layers act through the residual alone.
        return pooled
    return jnp.concatenate([*own, pooled], axis=1)


def head(model: SupervisedModel, features: jax.Array) -> jax.Array:  # (N, K)
    """A linear model of the features, softly clipped so that no wild one decides."""
    standard = 3 * jnp.tanh(model.feature_units.apply(features) / 3)
    return einsum("nf,fk->nk", standard, model.coef) + model.intercept[None]


@program
def outputs(model: SupervisedModel, images: jax.Array, observed: jax.Array | None) -> jax.Array:
    """Logits or responses `(N, K)`."""
    return head(model, features(model, view(model.bases, images, observed, model.penalty)))


@program
def pixel_evidence(
    model: SupervisedModel, images: jax.Array, observed: jax.Array | None, directions: jax.Array
) -> jax.Array:
    """Maps `(N, p_1, ..., p_D)` that explain each subject's outputs along its direction `(N, K)`.

    Each pixel's gradient times its distance from the modality's mean.
    """
    images = prepare(images, observed).images
    gradient = jax.grad(lambda x: (outputs(model, x, observed) * directions).sum())(images)
    return (gradient * (images - model.map_units.centre[:, images.shape[1] :])).sum(axis=1)
