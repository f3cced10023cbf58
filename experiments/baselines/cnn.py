"""A small convolutional network for images or volumes, with the modalities as channels."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from experiments.baselines.base import ModalityScaler, Rival, demerit, log_loss

_BATCH = 20
_STEPS_PER_CHECK = 10
_SURVIVORS = 3  # One trial in this many goes on to the next round.
_ADAM = optax.chain(optax.scale_by_adam(b2=0.99), optax.add_decayed_weights(0.01))

Parameters = list[tuple[Any, Any]]  # A kernel and a bias for each layer, the dense one last.


class Architecture(NamedTuple):
    """ReLU convolutions of side 3 and stride 2, a pooling, and one dense unit."""

    depth: int
    width: int  # Filters in each layer.
    pooling: Literal["max", "mean", "local"]  # Global, or a 2 x 2 maximum that keeps the place.


ARCHITECTURES = (
    Architecture(1, 16, "max"),
    Architecture(1, 16, "mean"),
    Architecture(2, 8, "max"),
    Architecture(2, 16, "mean"),
    Architecture(3, 16, "max"),
    Architecture(3, 8, "local"),
)


@dataclasses.dataclass
class _Trial:
    """One architecture and learning rate in training, with its best stopping time so far."""

    architecture: Architecture
    learning_rate: float
    parameters: Parameters
    optimiser_state: Any
    steps: int = 0
    lowest_loss: float = np.inf
    best_demerit: tuple[float, float] = (np.inf, np.inf)
    best_steps: int = 0
    best_parameters: Parameters = dataclasses.field(default_factory=list)


class CNN(Rival):
    """Trains with AdamW, and tunes by successive halving on the validation set.

    Every architecture starts at every learning rate. After each round the third with the lowest
    validation loss goes on. The result is the checkpoint, of any trial, with the fewest validation
    errors. Globally pooled networks see their batches flipped at random.

    Args:
        architectures: The candidates.
        learning_rates: The candidates.
        rounds: The step count at the end of each round.
        random_state: Seeds the weights and the batches.
    """

    def __init__(
        self,
        architectures: Sequence[Architecture] = ARCHITECTURES,
        learning_rates: Sequence[float] = (0.005, 0.03),
        rounds: Sequence[int] = (40, 120, 300),
        random_state: int = 0,
    ) -> None:
        self.architectures = architectures
        self.learning_rates = learning_rates
        self.rounds = rounds
        self.random_state = random_state

    def _fit(self, X: np.ndarray, y: np.ndarray, X_val: np.ndarray, y_val: np.ndarray) -> None:
        rng = np.random.default_rng(self.random_state)
        self.scaler_ = ModalityScaler(X)
        X, X_val = self._channels_last(X), self._channels_last(X_val)
        trials = []
        for architecture, rate in itertools.product(self.architectures, self.learning_rates):
            parameters = _initial_parameters(rng, architecture, X.shape[1:])
            trials.append(_Trial(architecture, rate, parameters, _start_optimiser(parameters)))
        alive = trials
        for steps in self.rounds:
            for trial in alive:
                while trial.steps < steps:
                    _train(rng, trial, X, y)
                    _validate(trial, X_val, y_val)
            alive = sorted(alive, key=lambda trial: trial.lowest_loss)
            alive = alive[: -(-len(alive) // _SURVIVORS)]
        best = min(trials, key=lambda trial: trial.best_demerit)
        self.architecture_, self.learning_rate_ = best.architecture, best.learning_rate
        self.steps_, self.parameters_ = best.best_steps, best.best_parameters

    def _logits(self, X: np.ndarray) -> np.ndarray:
        return _predict(self.architecture_, self.parameters_, self._channels_last(X))

    def _channels_last(self, X: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(np.moveaxis(self.scaler_(X), 1, -1))


def _train(rng: np.random.Generator, trial: _Trial, X: np.ndarray, y: np.ndarray) -> None:
    for _ in range(_STEPS_PER_CHECK):
        batch = rng.choice(len(X), _BATCH, replace=len(X) < _BATCH)
        images = X[batch]
        if trial.architecture.pooling != "local":
            images = np.flip(images, tuple(1 + np.flatnonzero(rng.random(X.ndim - 2) < 0.5)))
        trial.parameters, trial.optimiser_state = _step(
            trial.architecture,
            trial.parameters,
            trial.optimiser_state,
            trial.learning_rate,
            np.ascontiguousarray(images),
            y[batch].astype(np.float32),
        )
    trial.steps += _STEPS_PER_CHECK


def _validate(trial: _Trial, X_val: np.ndarray, y_val: np.ndarray) -> None:
    logits = _predict(trial.architecture, trial.parameters, X_val)
    loss = log_loss(logits, y_val)
    trial.lowest_loss = min(trial.lowest_loss, loss)
    if loss < np.inf and (score := demerit(logits, y_val)) < trial.best_demerit:
        trial.best_demerit, trial.best_steps = score, trial.steps
        trial.best_parameters = trial.parameters


def _predict(architecture: Architecture, parameters: Parameters, X: np.ndarray) -> np.ndarray:
    """Works in whole batches, so that one compilation serves any number of subjects."""
    starts = range(0, len(X), _BATCH)
    batches = (X.take(range(start, start + _BATCH), 0, mode="wrap") for start in starts)
    return np.concatenate([_network(architecture, parameters, b) for b in batches])[: len(X)]


def _initial_parameters(
    rng: np.random.Generator, architecture: Architecture, shape: tuple[int, ...]
) -> Parameters:
    """He's start for the convolutions, and zeros for the dense unit."""
    *sides, channels = shape
    depth, width, pooling = architecture
    layers = []
    for inputs in (channels, *[width] * (depth - 1)):
        fan_in = 3 ** len(sides) * inputs
        kernel = rng.normal(0, np.sqrt(2 / fan_in), (*[3] * len(sides), inputs, width))
        layers.append((kernel.astype(np.float32), np.zeros(width, np.float32)))
    places = np.prod([-(-side // 2 ** (depth + 1)) for side in sides]) if pooling == "local" else 1
    return [*layers, (np.zeros(places * width, np.float32), np.zeros((), np.float32))]


_start_optimiser = jax.jit(_ADAM.init)


@functools.partial(jax.jit, static_argnums=0)
def _step(
    architecture: Architecture,
    parameters: Parameters,
    state: Any,
    learning_rate: float,
    images: jax.Array,
    y: jax.Array,
) -> tuple[Parameters, Any]:
    def loss(parameters: Parameters) -> jax.Array:
        logits = _network(architecture, parameters, images)
        return optax.sigmoid_binary_cross_entropy(logits, y).mean()

    direction, state = _ADAM.update(jax.grad(loss)(parameters), state, parameters)
    return jax.tree.map(lambda p, d: p - learning_rate * d, parameters, direction), state


@functools.partial(jax.jit, static_argnums=0)
def _network(architecture: Architecture, parameters: Parameters, maps: jax.Array) -> jax.Array:
    """From (N, p_1, ..., p_D, M) images to (N,) log odds."""
    *convolutions, (slopes, intercept) = parameters
    for kernel, bias in convolutions:
        maps = jax.nn.relu(_convolve(maps, kernel) + bias)
    space = tuple(range(1, maps.ndim - 1))
    if architecture.pooling == "local":
        window = (1, *[2] * len(space), 1)
        pooled = jax.lax.reduce_window(maps, -jnp.inf, jax.lax.max, window, window, "SAME")
    else:
        pooled = maps.max(space) if architecture.pooling == "max" else maps.mean(space)
    return jnp.dot(pooled.reshape(len(maps), -1), slopes, precision="highest") + intercept


def _convolve(maps: jax.Array, kernel: jax.Array) -> jax.Array:
    """Patches times the kernel. On a CPU, `lax.conv` trains up to 18 times more slowly."""
    sides = maps.shape[1:-1]
    padded = jnp.pad(maps, [(0, 0), *((side % 2, 1) for side in sides), (0, 0)])
    taps = [[slice(tap, tap + side, 2) for tap in range(3)] for side in sides]
    patches = jnp.concatenate([padded[:, *where] for where in itertools.product(*taps)], -1)
    rows = patches.reshape(-1, patches.shape[-1])
    product = jnp.dot(rows, kernel.reshape(rows.shape[1], -1), precision="highest")
    return product.reshape(*patches.shape[:-1], -1)
