"""What a fitted model knows, and how it takes in new images.

Neither this nor `Answers` needs scikit-learn, whose import would be two fifths of `imtl predict`.
"""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from imtl_jax.core.layers import Factors, Layers
from imtl_jax.core.subjects import spread
from imtl_jax.data.studies.own_grids import OwnGrids
from imtl_jax.engine import novelty
from imtl_jax.engine.extraction import Extractor, encode_all
from imtl_jax.engine.grid import Grid, check_shape
from imtl_jax.engine.placement import Placement
from imtl_jax.engine.regridding import on_grid
from imtl_jax.engine.sources import open_subjects
from imtl_jax.heads.columns import Columns


class Placed(NamedTuple):
    """Subjects as they were given, and as they lie on a model's grid."""

    own: OwnGrids
    grid: Grid
    placement: Placement
    modalities: list[str] | None


class Fitted:
    """A grid, the bases on it, and what the feature families learned."""

    modalities_: list[str] | None
    history_: np.ndarray
    converged_: bool
    metadata_: dict[str, Any]
    _extractor: Extractor
    memory: float | None = None
    devices: Any = None
    verbose: bool = False
    # What release 1's pickles and files lack.
    resize: str = "auto"
    _grid: Grid | None = None
    _familiar: novelty.Familiar | None = None

    def encode(self, X: Any, observed: Any = None, *, spacing: Any = None) -> Layers:
        """The subjects' layers on the fitted bases and the model's grid, as `imtl.encode` gives."""
        placement = self._new(X, observed, spacing).placement
        return encode_all(self._extractor, placement)

    def novelty(self, X: Any, observed: Any = None, *, spacing: Any = None) -> np.ndarray:
        """Scores `(N,)`, above 1 where an image is unlike the training ones. A warning says how."""
        placed = self._new(X, observed, spacing, glance=False)
        if self._familiar is None:
            raise ValueError("this model is from a release that kept no statistics; fit it again")
        return novelty.assess(
            self._familiar, placed.own, placed.grid, placed.placement, self._names
        )

    @property
    def feature_groups_(self) -> np.ndarray:
        """The group `(F,)` that each feature belongs to."""
        self._check_fitted()
        return columns_of(self._extractor, None, self.spacing_).groups

    @property
    def feature_families_(self) -> np.ndarray:
        """The family `(F,)` that each feature comes from."""
        self._check_fitted()
        return columns_of(self._extractor, None, self.spacing_).families

    @property
    def bases_(self) -> Factors:
        """D arrays `(M, p_d, R)`."""
        self._check_fitted()
        return self._extractor.bases

    @property
    def rank_(self) -> int:
        return self.bases_[0].shape[-1]

    @property
    def penalty_(self) -> float:
        self._check_fitted()
        return self._extractor.penalty

    @property
    def image_shape_(self) -> tuple[int, ...]:
        """`(M, p_1, ..., p_D)` of the model's grid."""
        return (len(self.bases_[0]), *(basis.shape[1] for basis in self.bases_))

    @property
    def spacing_(self) -> tuple[float, ...] | None:
        """`(D,)` of the model's grid, in mm; None if it is not known."""
        self._check_fitted()
        return None if self._grid is None else self._grid.spacing

    @property
    def n_iter_(self) -> int:
        return len(self.history_) - 1

    @property
    def _names(self) -> Sequence[str]:
        return self._extractor.layout(self.modalities_).modalities

    def _check_fitted(self) -> None:
        """An estimator, unlike a model from a file, may not be."""

    def _like(
        self,
        grid: Grid,
        names: list[str] | None,
        count: int,
        X: Any,
        observed: Any,
        spacing: Any,
        align: bool = True,
    ) -> Placed:
        """Other subjects, on the grid of a model of `count` modalities."""
        own = open_subjects(
            X, observed, spacing, names, count, spaced=grid.spacing is not None, align=align
        )
        check_shape(own, count, grid, self.resize != "auto")
        return Placed(own, grid, self._place(own, grid, new=True), names)

    def _new(self, X: Any, observed: Any, spacing: Any, glance: bool = True) -> Placed:
        self._check_fitted()
        count, *shape = self.image_shape_
        grid = self._grid or Grid.of_shape(tuple(shape))
        if grid.resize == "auto":
            grid = grid._replace(resize=self.resize)
        align = self._grid is not None  # Release 1 ignored affines.
        placed = self._like(grid, self.modalities_, count, X, observed, spacing, align)
        if glance and self._familiar is not None:
            novelty.glance(self._familiar, placed.placement, self._names)
        return placed

    def _on_grid(self, X: Any, observed: Any = None, spacing: Any = None) -> np.ma.MaskedArray:
        """A few images `(N, *image_shape_)` as the model sees them, for drawing."""
        images = self._new(X, observed, spacing, glance=False).placement.images
        pixels, mask = images.read(0, len(images), len(images))
        hidden = False if mask is None else ~np.broadcast_to(spread(mask, pixels), pixels.shape)
        return np.ma.array(pixels, mask=hidden)

    def _place(self, own: OwnGrids, grid: Grid, new: bool) -> Placement:
        images = on_grid(
            own, grid, new, self.memory if isinstance(self.memory, numbers.Real) else None
        )
        return Placement(images, self.devices, self.memory, bool(self.verbose))


def columns_of(extractor: Extractor, modalities: Sequence[str] | None, spacing: Any) -> Columns:
    layout, parts = extractor.layout(modalities, spacing), []
    for key, (each, state) in zip(extractor.keys, extractor.parts(), strict=True):
        table = each.columns(state, layout)
        name = key if isinstance(key, str) else table[0][1]
        parts.append(Columns.of(table, name, each.stand_in(state), each.resolution))
    return Columns.join(parts)


def check_modalities(names: Sequence[str] | None, count: int) -> list[str] | None:
    """Requires a different name for each modality, or none at all."""
    if names is None:
        return None
    listed = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(listed) != count or len(set(listed)) != count:
        raise ValueError(f"{count} modalities need {count} different names, not {listed}")
    return listed
