"""The three variants that the paper's Discussion proposes, as starts and losses for one loop."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from imtl_jax.core.layers import Factors
from imtl_jax.core.numerics import power, unit
from imtl_jax.supervised import sdr
from imtl_jax.supervised.filters import PatchFilters, SeparableFilters
from imtl_jax.supervised.model import (
    SupervisedModel,
    Units,
    View,
    features,
    head,
    map_units,
    maps,
    view,
)
from imtl_jax.supervised.training import train

VARIANTS = ("joint", "sdr", "hierarchical")

_RECONSTRUCTION = 10.0  # The weight of the relative squared error in the joint loss.
_HEAD_RIDGE = 0.02
_RATES = {"bases": 0.003, "filters": 0.02, "coef": 0.04, "intercept": 0.02}
_FILTERS, _WIDTH = 8, 7


class Labelled(NamedTuple):
    images: jax.Array  # (N, M, p_1, ..., p_D); or features (N, F), once they can no longer change
    observed: jax.Array | None
    targets: jax.Array  # (N,) class numbers or responses


class SupervisedResult(NamedTuple):
    """What `fit_supervised` returns."""

    model: SupervisedModel  # from the round with the lowest validation loss
    losses: jax.Array  # (rounds + 1,) on the validation subjects, the start's first
    diverged: jax.Array  # () whether training overflowed; the model is from before that


@functools.partial(jax.jit, static_argnames=("variant", "classes"))
def fit_variant(
    key: jax.Array,
    bases: Factors,
    training: Labelled,
    validation: Labelled,
    rate: jax.Array,
    variant: str,
    classes: int,
) -> SupervisedResult:
    """`fit_supervised` without its checks."""
    start_key, batch_key = jax.random.split(key)
    first = view(bases, training.images, training.observed)
    model = _start(start_key, variant, bases, first, training, classes)
    error_unit = power(jnp.mean(first.residual**2), -1)
    # A response is learned in units of its spread.
    response = Units.of(training.targets.astype(first.weights.dtype), jnp.array(True), (0,))

    if variant == "sdr":  # Its directions are in closed form, so only the head is trained.
        training, validation = (
            Labelled(features(model, view(model.bases, *each[:2])), None, each.targets)
            for each in (training, validation)
        )

    def losses(free: dict[str, Any], batch: Labelled) -> tuple[jax.Array, Any]:
        current = model._replace(**free)
        subjects = None if variant == "sdr" else view(current.bases, *batch[:2])
        guess = head(current, batch.images if subjects is None else features(current, subjects))
        targets = batch.targets if classes else response.apply(batch.targets)
        return _prediction_loss(guess, targets, classes), subjects

    def loss(free: dict[str, Any], batch: Labelled) -> jax.Array:
        total, subjects = losses(free, batch)
        if variant == "joint":
            total += _RECONSTRUCTION * error_unit * jnp.mean(subjects.residual**2)
        return total + _HEAD_RIDGE * jnp.sum(free["coef"] ** 2)

    learned = {"joint": ["bases"], "sdr": [], "hierarchical": ["bases", "filters"]}[variant]
    start = {name: getattr(model, name) for name in [*learned, "coef", "intercept"]}
    rates = {
        name: jax.tree.map(lambda x, n=name: rate * _rate(n, x), start[name]) for name in start
    }
    trained = train(batch_key, start, rates, loss, lambda f: losses(f, validation)[0], training)
    model = model._replace(**trained.parameters)
    if not classes:
        spread = power(response.gain, -1)
        intercept = model.intercept * spread + response.centre
        model = model._replace(coef=model.coef * spread[None], intercept=intercept)
    return SupervisedResult(model, trained.losses, trained.diverged)


def _start(
    key: jax.Array, variant: str, bases: Factors, first: View, training: Labelled, classes: int
) -> SupervisedModel:
    """The unsupervised bases, what the variant adds to them, and a head that predicts nothing."""
    dtype, units = first.weights.dtype, map_units(first)
    filters: SeparableFilters | PatchFilters | None = None
    shares = sdr.slices(training.targets, classes, dtype)
    if variant == "hierarchical":
        filters = _blobs(key, first.images.shape[1:], dtype)
    else:
        # A layer too weak to be among the leading ones is out of the gradient's reach: tilting a
        # rank-1 basis towards it gains nothing to first order. So "joint" starts with spare ones.
        bases = sdr.with_sliced_layers(key, bases, first.residual, shares)
    if variant == "sdr":
        filters = sdr.variance_filters(maps(units, first)[:, : len(bases[0])], shares)
    blank = jnp.zeros(max(classes, 1), dtype)
    model = SupervisedModel(bases, filters, units, units, blank, blank)
    values = features(model, first if variant == "hierarchical" else view(bases, *training[:2]))
    return model._replace(
        feature_units=Units.of(values, jnp.array(True), (0,)),
        coef=jnp.zeros((values.shape[1], len(blank)), dtype),
    )


def _blobs(key: jax.Array, shape: tuple[int, ...], dtype: Any) -> SeparableFilters:
    """Gaussians of two sizes on each map in turn. A little noise lets them part ways."""
    modalities, *sizes = shape
    mixing_key, *tap_keys = jax.random.split(key, 1 + len(sizes))
    index = np.arange(_FILTERS)
    mixing = np.eye(2 * modalities, dtype=dtype)[
        index * max(2 * modalities // _FILTERS, 1) % (2 * modalities)
    ]
    sigmas = np.where((index + index // (2 * modalities)) % 2, 1.5, 0.7)[:, None]

    def jittered(key: jax.Array, rows: np.ndarray) -> jax.Array:
        return unit(rows.astype(dtype) + 0.15 * jax.random.normal(key, rows.shape, dtype), axis=1)

    widths = [min(_WIDTH, size // 2 + 1) for size in sizes]
    offsets = [np.arange(width)[None] - (width - 1) / 2 for width in widths]
    taps = (
        jittered(k, np.exp(-((x / sigmas) ** 2) / 2))
        for k, x in zip(tap_keys, offsets, strict=True)
    )
    return SeparableFilters(jittered(mixing_key, mixing), tuple(taps))


def _rate(name: str, start: jax.Array) -> jax.Array | float:
    """Bases move in proportion to their entries, whose size depends on the images'."""
    return _RATES[name] * (jnp.sqrt(jnp.mean(start**2)) if name == "bases" else 1.0)


def _prediction_loss(guess: jax.Array, targets: jax.Array, classes: int) -> jax.Array:
    """Cross-entropy with the classes weighted equally, or half the squared error."""
    if not classes:
        return jnp.mean(optax.l2_loss(guess[:, 0], targets))
    members = jax.nn.one_hot(targets, classes, dtype=guess.dtype)
    weights = jnp.sum(members * sdr.slices(targets, classes, guess.dtype), axis=1)
    return jnp.sum(weights * optax.softmax_cross_entropy(guess, members)) / weights.sum()
