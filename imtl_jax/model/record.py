"""`Model`: all that a fit learns, and all that the model file holds.

Only `fitting.py` in this folder needs scikit-learn, whose import would be much of `imtl predict`.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from imtl_jax.heads.columns import Columns
from imtl_jax.heads.fitted import Head
from imtl_jax.heads.rows import Rows
from imtl_jax.images.grid import Grid
from imtl_jax.images.novelty import NoveltyModel
from imtl_jax.model.options import Options
from imtl_jax.model.supervision import Supervision
from imtl_jax.runtime.extraction import Extractor
from imtl_jax.runtime.families import family_name
from imtl_jax.study.record import Recipe

EstimatorName = Literal["IMTLTransformer", "IMTLClassifier", "IMTLRegressor"]


class Model(NamedTuple):
    """In the order in which an image meets them. A transformer has nothing from `rows` on."""

    estimator: EstimatorName
    options: Options
    recipe: Recipe  # How files are read, masked and cut.
    modalities: list[str] | None
    grid: Grid
    extractor: Extractor  # The shared layers, and what each feature family learned.
    novelty: NoveltyModel | None = None  # Release 1 kept none.
    history: np.ndarray | None = None  # (iterations + 1,) the solver's objective
    converged: bool = True
    metadata: Mapping[str, Any] | None = None  # The user's own.
    rows: Rows = Rows()  # From images' features to what the head sees: bags and covariates.
    head: Head | None = None
    head_name: str | None = None  # Which of the options' heads was chosen.
    supervision: Supervision | None = None
    classes: np.ndarray | None = None  # (K,)
    priors: np.ndarray | None = None  # (K,) the classes' shares that the head assumes
    tuning: Sequence[dict[str, Any]] = ()
    importances: np.ndarray | None = None  # (F,)

    @property
    def image_shape(self) -> tuple[int, ...]:
        return (len(self.extractor.bases[0]), *self.grid.shape)

    @property
    def modality_names(self) -> Sequence[str]:
        return self.extractor.layout(self.modalities).modalities

    def columns(self, modalities: Sequence[str] | None = None) -> Columns:
        """The features' names, groups and families, for modalities of these names."""
        layout, parts = self.extractor.layout(modalities, self.grid.spacing), []
        for key, (each, state) in zip(self.extractor.keys, self.extractor.parts(), strict=True):
            table = each.columns(state, layout)
            name = family_name(key) if isinstance(key, str) else table[0][1]
            parts.append(Columns.of(table, name, each.stand_in(state), each.resolution))
        return Columns.join(parts)

    def __str__(self) -> str:
        families = ", ".join(map(family_name, self.extractor.keys))
        supervision, kind = self.options.supervision, self.extractor.individual
        return (
            f"rank {self.extractor.bases[0].shape[-1]}, penalty {self.extractor.penalty:g}, "
            f"{sum(self.extractor.widths()):,} features ({families})"
            + ("" if isinstance(kind, bool) else f", {type(kind).__name__} individual layers")
            + (f", {supervision} supervision" if supervision else "")
        )
