"""Ridge probes of DINOv2's pooled tokens, for several classes or a response."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from scipy import optimize, special
from sklearn.linear_model import RidgeCV
from sklearn.preprocessing import StandardScaler

import imtl_jax as imtl

USUAL = ("class token", "mean at depth 4")
FOUR_DEPTHS = (
    "class token",
    *(f"{kind} at depth {depth}" for kind in ("mean", "spread") for depth in (1, 2, 3, 4)),
)
_PENALTIES = np.logspace(-3, 1.5, 10)  # For each feature.


class RidgeProbe:
    """Ridge regression on standardised features, tuned and calibrated by leaving one out.

    It is shown the pictures that the package's own backbone is, so the network runs once for both.

    Args:
        pools: The statistics of the tokens to use.
        backbone: A name or a folder of weights.
        response: Whether the labels are a response, and not classes.
    """

    def __init__(self, pools: Sequence[str], backbone: str, response: bool) -> None:
        self._prefixes = tuple(f"backbone {pool} of " for pool in pools)
        self._response = response
        # The backbone does not look at the layers, so they get the least work that is allowed.
        self._network = imtl.IMTLTransformer(
            1, features="backbone", backbone=backbone, individual=False, tol=0.5
        )

    def fit(self, X: np.ndarray, y: np.ndarray, groups: Any = None) -> Self:
        """Takes (N, M, p_1, ..., p_D) images and (N,) labels. It has no use for `groups`."""
        names = self._network.fit(X).get_feature_names_out()
        self._kept = [name.startswith(self._prefixes) for name in names]
        features = self._features(X)
        targets = y if self._response else (y[:, None] == np.unique(y)).astype(float)
        self._scaler = StandardScaler().fit(features)
        penalties = _PENALTIES * features.shape[1]
        # With a `scoring`, the stored results are the left-out predictions.
        self._ridge = RidgeCV(penalties, scoring="neg_mean_squared_error", store_cv_results=True)
        self._ridge.fit(self._scaler.transform(features), targets)
        if not self._response:
            left_out = self._ridge.cv_results_[..., np.argmin(abs(penalties - self._ridge.alpha_))]
            self._sharpness = optimize.minimize_scalar(
                lambda k: -(targets * special.log_softmax(k * left_out, 1)).sum(), bounds=(0.1, 30)
            ).x
        return self

    def predict(self, X: np.ndarray) -> np.ndarray:
        """Returns (N,) responses, or (N, classes) scores."""
        return self._ridge.predict(self._scaler.transform(self._features(X)))

    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        """Returns (N, classes) probabilities."""
        return special.softmax(self._sharpness * self.predict(X), 1)

    def _features(self, X: np.ndarray) -> np.ndarray:
        return self._network.transform(X)[:, self._kept].astype(float)
