"""Fits any variant: its start, its loss, and the loop."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

from imtl_jax.compiler.program import program
from imtl_jax.core.layers import Factors
from imtl_jax.core.numerics import power
from imtl_jax.supervised import sdr
from imtl_jax.supervised.model import (
    SupervisedModel,
    Units,
    features,
    head,
    map_units,
    reconstruction_loss,
    view,
)
from imtl_jax.supervised.training import train
from imtl_jax.supervised.variants import Labelled, SupervisedResult, Variant

_HEAD_RIDGE = 0.02
_RATES = {"bases": 0.003, "filters": 0.02, "coef": 0.04, "intercept": 0.02}


@program(static_argnames=("variant", "classes", "steps", "optimiser"))
def fit_variant(
    key: jax.Array,
    bases: Factors,
    training: Labelled,
    validation: Labelled,
    penalty: jax.Array | None,
    trade_off: jax.Array,
    rate: jax.Array,
    *,
    variant: Variant,
    classes: int,
    steps: int,
    optimiser: optax.GradientTransformation | None,
) -> SupervisedResult:
    """`fit_supervised` without its checks."""
    start_key, batch_key = jax.random.split(key)
    model, values, error_unit = _start(start_key, variant, bases, penalty, training, classes)
    # A response is learned in units of its spread.
    response = Units.of(training.targets.astype(values.dtype), jnp.array(True), (0,))

    def measure(model: SupervisedModel, batch: Labelled) -> tuple[jax.Array, jax.Array]:
        subjects = view(model.bases, batch.images, batch.observed, penalty)
        error = reconstruction_loss(subjects, batch.observed, penalty)
        return features(model, subjects), error_unit * error

    if not variant.learns:  # Only the head moves, so each subject is measured once.
        training = Labelled(values, None, training.targets)
        validation = Labelled(measure(model, validation)[0], None, validation.targets)

    def losses(free: dict[str, Any], batch: Labelled) -> tuple[jax.Array, jax.Array | float]:
        """Of the prediction, and of the reconstruction."""
        current = model._replace(**free)
        values, error = measure(current, batch) if variant.learns else (batch.images, 0.0)
        targets = batch.targets if classes else response.apply(batch.targets)
        return _prediction_loss(head(current, values), targets, classes), error

    def loss(free: dict[str, Any], batch: Labelled) -> jax.Array:
        prediction, error = losses(free, batch)
        return prediction + trade_off * error + _HEAD_RIDGE * jnp.sum(free["coef"] ** 2)

    start = {name: getattr(model, name) for name in (*variant.learns, "coef", "intercept")}
    optimiser = optax.chain(
        _gentle_adam(start) if optimiser is None else optimiser, optax.scale(rate)
    )
    trained = train(
        batch_key, start, optimiser, steps, loss, lambda f: losses(f, validation)[0], training
    )
    model = model._replace(**trained.parameters)
    if not classes:
        spread = power(response.gain, -1)
        intercept = model.intercept * spread + response.centre
        model = model._replace(coef=model.coef * spread[None], intercept=intercept)
    return SupervisedResult(model, trained.losses, trained.diverged)


def _start(
    key: jax.Array,
    variant: Variant,
    bases: Factors,
    penalty: jax.Array | None,
    training: Labelled,
    classes: int,
) -> tuple[SupervisedModel, jax.Array, jax.Array]:
    """A model that predicts nothing, its features `(N, F)`, and 1 / the given bases' error."""
    first = view(bases, training.images, training.observed)
    dtype, units = first.images.dtype, map_units(first)
    own, filters = variant.start(key, bases, first, sdr.slices(training.targets, classes, dtype))
    blank = jnp.zeros(max(classes, 1), dtype)
    model = SupervisedModel(own, filters, units, units, blank, blank, penalty)
    same = own is bases and penalty is None
    values = features(model, first if same else view(own, *training[:2], penalty))
    model = model._replace(
        feature_units=Units.of(values, jnp.array(True), (0,)),
        coef=jnp.zeros((values.shape[1], len(blank)), dtype),
    )
    return model, values, power(jnp.mean(first.residual**2), -1)


def _gentle_adam(start: dict[str, Any]) -> optax.GradientTransformation:
    """No entry moves by much more than its rate in a step, so few steps stay near the start."""

    def rate(name: str, array: jax.Array) -> jax.Array | float:
        # Bases move in proportion to their entries, whose size depends on the images'.
        return _RATES[name] * (jnp.sqrt(jnp.mean(array**2)) if name == "bases" else 1.0)

    rates = {name: jax.tree.map(functools.partial(rate, name), start[name]) for name in start}
    descend = optax.stateless(lambda moves, _: jax.tree.map(lambda r, m: -r * m, rates, moves))
    return optax.chain(optax.scale_by_adam(b1=0.8, b2=0.99), descend)


def _prediction_loss(guess: jax.Array, targets: jax.Array, classes: int) -> jax.Array:
    """Cross-entropy with the classes weighted equally, or half the squared error."""
    if not classes:
        return jnp.mean(optax.l2_loss(guess[:, 0], targets))
    members = jax.nn.one_hot(targets, classes, dtype=guess.dtype)
    weights = jnp.sum(members * sdr.slices(targets, classes, guess.dtype), axis=1)
    return jnp.sum(weights * optax.softmax_cross_entropy(guess, members)) / weights.sum()
