"""Images to features, for use with any scikit-learn model."""

import os
from collections.abc import Sequence
from typing import Self

from numpy.typing import ArrayLike

from imtl_jax.core.api import MAX_ITER, RANK
from imtl_jax.core.constraints import Constraint
from imtl_jax.core.individual import Individual
from imtl_jax.estimators.base import LayerEstimator, options_of
from imtl_jax.model.fitting import fit_model
from imtl_jax.model.options import TOL, Seed
from imtl_jax.runtime.families import Features
from imtl_jax.study.given import ImagesLike, training_study


class IMTLTransformer(LayerEstimator):
    """Fits the layers, without labels, and turns each subject's images into features.

    `X` is a study from `read_study`, or `(N, M, p_1, ..., p_D)`: an array, a masked array, a memory
    map, an HDF5 or Zarr array, or a list of arrays or image files of any sizes. The methods'
    other arguments are those of `IMTLClassifier.fit`.

    Args:
        rank: The number of shared layers.
        penalty: How hard the individual layers are held apart from the shared ones.
        features: "auto", a family's name, your own pure JAX function `(images, layers) -> (n, F)`,
            or a list of these.
        backbone: A pretrained network whose features are added: "dinov2-small", or a folder.
        resize: How images of unknown spacing come to one size: "pad", "scale", or by a rule.
        constraint: On the layers: "nonnegative", or your own projection of a factor.
        bases: Shared layers to use instead of fitting them. They settle the rank and the grid.
        individual: The kind of individual layer, as in `fit`.
        starts: How many starts to run, keeping the lowest objective.
        tol: Stop once an iteration lowers the objective by less than this share.
        max_iter: The limit on iterations.
        memory: Bytes for images, beyond which they are streamed. Up to half keeps decoded files.
            None works in 1 GiB, and keeps up to half as much again.
        checkpoint: A folder in which a fit keeps its state, and from which it resumes.
        devices: None for one device, "all" for those of every process, or a number of local ones.
        verbose: Whether to show progress.
        random_state: Seeds the start. None means 0.

    Attributes:
        modalities_: Their names, or None.
        history_: The solver's objective by iteration.
        converged_: Whether the solver met `tol`.
        metadata_: A dict of plain values for your own use, which `save` keeps.
    """

    _name = "IMTLTransformer"

    def __init__(
        self,
        rank: int = RANK,
        *,
        penalty: float = 1.0,
        features: Features = "auto",
        backbone: str | os.PathLike[str] | None = None,
        resize: str = "auto",
        constraint: Constraint = None,
        bases: Sequence[ArrayLike] | None = None,
        individual: bool | Individual = True,
        starts: int = 1,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
        memory: float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        devices: int | str | None = None,
        verbose: bool = False,
        random_state: Seed = 0,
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
        X: ImagesLike,
        y: ArrayLike | None = None,
        *,
        observed: ArrayLike | None = None,
        modalities: Sequence[str] | None = None,
        spacing: ArrayLike | None = None,
    ) -> Self:
        """Fits the layers. `y` is ignored; the other arguments are as in `IMTLClassifier.fit`."""
        study = training_study(X, modalities, self.memory, observed, spacing)
        return self._hold(fit_model(self._name, options_of(self), study, modalities))
