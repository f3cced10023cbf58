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
    or a list of arrays or image files of any sizes. `observed` is `(N, M)` or the
    images' shape, false where data are missing. `spacing` is in mm, `(N,)` or `(N, D)`.

    Args:
        rank: The number of shared layers.
        penalty: How hard the individual layers are held apart from the shared ones.
        features: "auto", a family's name, your own pure JAX function `(images, layers) -> (n, F)`,
            or a list of these.
        backbone: A pretrained network whose features are added: "dinov2-small", or a folder.
        resize: How images of unknown spacing come to one size: "pad", "scale", or by a rule.
        constraint: On the layers: "nonnegative", or your own projection of a factor.
        bases: Shared layers to use instead of fitting them. They settle the rank and the grid.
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
        backbone: str | os.PathLike[str] | None = None,
        resize: str = "auto",
        constraint: Any = None,
        bases: Any = None,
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
        self.backbone = backbone
        self.resize = resize
        self.constraint = constraint
        self.bases = bases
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
        spacing: Any = None,
    ) -> Self:
        """Fits the layers. `y` is ignored, and `modalities` names the M modalities."""
        settings = self._settings(self.rank, self.penalty)
        training = self._training(X, observed, spacing, modalities)
        decomposer = Decomposer(training.placement, settings.rank, self.checkpoint)
        self._keep(training, *self._learn(training, decomposer, settings)[:2])
        return self
