"""A linear probe of a pretrained network: the usual first try on a small image set."""

from pathlib import Path

import numpy as np
from sklearn.preprocessing import StandardScaler

from experiments.baselines.base import Rival, log_loss
from experiments.baselines.logistic import logistic_model
from third_party import dinov2

_PENALTIES = np.logspace(4, -2, 13)


class Dinov2Probe(Rival):
    """L2 logistic regression on standardised DINOv2-small embeddings, tuned for log loss.

    Args:
        cache_dir: Keeps the embeddings between fits and runs. Leave it out when timing.
    """

    def __init__(self, cache_dir: str | Path | None = None) -> None:
        self.cache_dir = cache_dir

    def _fit(self, X: np.ndarray, y: np.ndarray, X_val: np.ndarray, y_val: np.ndarray) -> None:
        self.scaler_ = StandardScaler()
        train = self.scaler_.fit_transform(self._embed(X))
        # The slopes lie in the span of the training subjects, so fit them in that small basis.
        self.span_ = np.linalg.qr(train.T).Q
        train, validation = train @ self.span_, self._coordinates(X_val)
        heads = (
            logistic_model(1 / penalty, class_weight="balanced", solver="newton-cholesky")
            for penalty in _PENALTIES
        )
        self.head_ = min(
            (head.fit(train, y) for head in heads),
            key=lambda head: log_loss(head.decision_function(validation), y_val),
        )

    def _logits(self, X: np.ndarray) -> np.ndarray:
        return self.head_.decision_function(self._coordinates(X))

    def _coordinates(self, X: np.ndarray) -> np.ndarray:
        return self.scaler_.transform(self._embed(X)) @ self.span_

    def _embed(self, X: np.ndarray) -> np.ndarray:
        return dinov2.embed(X, self.cache_dir).astype(float)
