"""From images' features to the rows that a head sees: pooled by bag, with covariates beside."""

from typing import Any, NamedTuple

import numpy as np

from imtl_jax.heads.bags import Bags, Pooling
from imtl_jax.heads.columns import Columns
from imtl_jax.heads.covariates import (
    Covariate,
    Table,
    covariate_columns,
    encode_table,
    of_each_bag,
)


class Described(NamedTuple):
    """Images' features, with what the caller says of the images."""

    features: np.ndarray  # (N, F)
    bags: Bags
    table: Table


class Rows(NamedTuple):
    """Learned without labels. With neither part, the rows are the features themselves."""

    pooling: Pooling | None = None
    covariates: tuple[Covariate, ...] = ()

    @classmethod
    def of(cls, described: Described, pooled: bool) -> "Rows":
        features, bags, table = described
        covariates = tuple(Covariate.of(*column) for column in of_each_bag(table, bags).items())
        return cls(Pooling.of(features, bags) if pooled else None, covariates)

    def apply(self, described: Described) -> np.ndarray:  # (B, F')
        features, bags, table = described
        rows = features if self.pooling is None else self.pooling.rows(features, bags)
        return np.hstack([rows, *encode_table(self.covariates, table, bags)])

    def columns(self, columns: Columns) -> Columns:
        """The rows', from those of the images' features."""
        own = columns if self.pooling is None else self.pooling.columns(columns)
        return Columns.join([own, covariate_columns(self.covariates)]) if self.covariates else own

    def by_feature(self, values: np.ndarray, count: int) -> np.ndarray:  # (F,)
        """Adds up values `(F',)` of the rows' columns for each of the images' `count` features."""
        return values[: count * (1 if self.pooling is None else 3)].reshape(-1, count).sum(axis=0)

    def trace(self, described: Described, slopes: np.ndarray) -> tuple[np.ndarray, Any]:
        """As `Pooling.trace`, from the gradient `(B, F')`. Without pooling there are no parts."""
        features, bags, _ = described
        slopes = slopes[:, : slopes.shape[1] - sum(len(c.stand_in) for c in self.covariates)]
        return (
            (slopes, None) if self.pooling is None else self.pooling.trace(features, bags, slopes)
        )
