"""Images to features, for use with any scikit-learn model."""

import os
from collections.abc import Sequence
from typing import Any, Self

from imtl_jax.core.api import MAX_ITER, RANK
from imtl_jax.engine.decomposition import Decomposer
from imtl_jax.estimators.base import TOL, LayerEstimator


class IMTLTransformer(LayerEstimator):
    """Fits the layers, without labels, and turns each subject's images into features.

    `X` is `(N, M, p_1, ..., p_D)`: an array, a masked array, a memory map, an HDF5 or Zarr array,
    or a list of image files. `observed` is `(N, M)` or that shape, false where data are missing.

    Args:
        rank: The number of shared layers.
        penalty: How hard the individual layers are held apart from the shared ones.
        features: "auto", a family's name, your own pure JAX function `(images, layers) -> (n, F)`,
            or a list of these.
        individual: False leaves out the individual layers.
        starts: How many starts to run, keeping the lowest objective.
        tol: Stop once an iteration lowers the objective by less than this share.
        max_iter: The limit on iterations.
        memory: Bytes to work in, beyond which subjects are streamed. None aims at 1 GiB.
        checkpoint: A folder in which a fit keeps its state, and from which it resumes.
        devices: None for one device, "all" for those of every process, or a number of local ones.
        verbose: Whether to show progress.
        random_state: Seeds the start. None means 0.
    """

    def __init__(
        self,
        rank: int = RANK,
        *,
        penalty: float = 1.0,
        features: Any = "auto",
        individual: bool = True,
        starts: int = 1,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
        memory: float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        devices: int | str | None = None,
        verbose: bool = False,
        random_state: Any = 0,
    ) -> None:
        self.rank = rank
        self.penalty = penalty
        self.features = features
        self.individual = individual
        self.starts = starts
        self.tol = tol
        self.max_iter = max_iter
        self.memory = memory
        self.checkpoint = checkpoint
        self.devices = devices
        self.verbose = verbose
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        observed: Any = None,
        modalities: Sequence[str] | None = None,
    ) -> Self:
        """Fits the layers. `y` is ignored, and `modalities` names the M modalities."""
        settings = self._settings(self.rank, self.penalty)
        images, names = self._training_images(X, observed, modalities)
        placement = self._place(images)
        fitted = Decomposer(placement, settings.rank, self.checkpoint).fit(settings)
        extractor, _ = self._learn_features(placement, fitted, settings)
        self._keep(fitted, extractor, names)
        return self
