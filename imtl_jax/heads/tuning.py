"""Held-out subjects, from a validation set or from folds, and the score that ranks candidates."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from imtl_jax.heads.fitted import Head
from imtl_jax.heads.folds import Fold
from imtl_jax.heads.targets import class_weights


class Problem(NamedTuple):
    """What a head learns from. Targets are class numbers, or the response if `classes` is 0."""

    features: np.ndarray  # (N, F)
    targets: np.ndarray  # (N,)
    classes: int
    validation: tuple[np.ndarray, np.ndarray] | None  # features and targets
    folds: list[Fold] | None  # where there is no validation set
    families: np.ndarray | None = None  # (F,) each feature's; None if they are all of one

    def trials(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """Features and targets to train on, then features and targets held out."""
        if self.validation is not None:
            yield self.features, self.targets, *self.validation
        for train, test in self.folds or []:
            yield self.features[train], self.targets[train], self.features[test], self.targets[test]

    def held_out(self, predict: Callable[..., np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """`predict(features, targets, new_features)` over all trials, and the true targets."""
        pairs = [(predict(*trial[:3]), trial[3]) for trial in self.trials()]
        return np.concatenate([p for p, _ in pairs]), np.concatenate([t for _, t in pairs])


class TuningScore(NamedTuple):
    """How well held-out subjects were predicted. The best has the lowest `rank`."""

    score: float  # balanced accuracy, or R²
    loss: float  # Brier score with classes weighted equally, or mean squared error

    @property
    def rank(self) -> tuple[float, float]:
        return -round(self.score, 9), self.loss


class Tuned(NamedTuple):
    """A head trained on all training subjects, and the candidates that it was chosen from."""

    head: Head
    score: TuningScore
    table: list[dict[str, Any]]  # A row a candidate: its settings, "score" and "loss".
    unseen: np.ndarray  # (n, K) held-out outputs for the validation set, or else the first fold


def score(predicted: np.ndarray, targets: np.ndarray, classes: int) -> TuningScore:
    """Scores probabilities `(N, classes)` or responses `(N, 1)`."""
    loss = float(errors(predicted, targets, classes).mean())
    if not classes:
        return TuningScore(1 - loss / float(targets.var()) if targets.var() else 0.0, loss)
    right = predicted.argmax(axis=1) == targets
    return TuningScore(float(np.average(right, weights=class_weights(targets))), loss)


def errors(predicted: np.ndarray, targets: np.ndarray, classes: int) -> np.ndarray:  # (N,)
    """Each subject's squared error, weighted so that every class has the same say in the mean."""
    if not classes:
        return (predicted[:, 0] - targets) ** 2
    squares = np.sum((predicted - np.eye(classes)[targets]) ** 2, axis=1) / 2
    return squares * class_weights(targets) * len(targets)
