"""From images' features to the rows that a head sees: pooled by bag, with covariates beside."""

from typing import Any, NamedTuple

import numpy as np

from imtl_jax.heads import witnesses
from imtl_jax.heads.bags import Bags, Pooling
from imtl_jax.heads.columns import Columns
from imtl_jax.heads.covariates import (
    Covariate,
    CovariateTable,
    covariate_columns,
    encode_table,
    of_each_bag,
)
from imtl_jax.heads.folds import tuning_folds
from imtl_jax.heads.plan import TuningPlan


class Described(NamedTuple):
    """Images' features, with what the caller says of the images."""

    features: np.ndarray  # (N, F)
    bags: Bags
    table: CovariateTable


class Rows(NamedTuple):
    """Without any of these parts, the rows are the features themselves."""

    pooling: Pooling | None = None
    covariates: tuple[Covariate, ...] = ()
    witnesses: Any = None  # `Witnesses`, whose scores are pooled after the features.

    @classmethod
    def of(cls, described: Described, pooled: bool) -> "Rows":
        """All that can be learned without labels."""
        features, bags, table = described
        covariates = tuple(Covariate.of(*column) for column in of_each_bag(table, bags).items())
        return cls(Pooling.of(features, bags) if pooled else None, covariates)

    def apply(self, described: Described) -> np.ndarray:  # (B, F')
        return self._of_scored(described._replace(features=self._scored(described.features)))

    def _of_scored(self, described: Described) -> np.ndarray:
        values, bags, table = described
        rows = values if self.pooling is None else self.pooling.rows(values, bags)
        if self.witnesses is not None:
            means, peaks = self._scores_at()
            rows[:, peaks] += witnesses.LEVEL_KEPT * rows[:, means]
        return np.hstack([rows, *encode_table(self.covariates, table, bags)])

    def columns(self, columns: Columns) -> Columns:
        """The rows', from those of the images' features."""
        if self.witnesses is not None:
            count, family = len(self.witnesses.intercept), witnesses.FAMILY
            table = [(f"witness score {k + 1}", family) for k in range(count)]
            columns = Columns.join([columns, Columns.of(table, family)])
        own = columns if self.pooling is None else self.pooling.columns(columns)
        if self.witnesses is not None:
            peaks = self._scores_at()[1]
            own.names[peaks] = "peak of " + columns.names[-len(peaks) :]
            # For a rare signal, features other than the peaks mostly tell patients or wells apart.
            if self.witnesses.rare:
                own.spare[:], own.spare[peaks] = True, False
            elif self.witnesses.rare is not None:
                own.spare[own.families == witnesses.FAMILY] = True
        return Columns.join([own, covariate_columns(self.covariates)]) if self.covariates else own

    def _scores_at(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns `(K,)` of the witness scores' means, and of their peaks."""
        features, scores = self.witnesses.coef.shape
        means = features + np.arange(scores)
        return means, means + features + scores

    def by_feature(self, slopes: np.ndarray) -> np.ndarray:
        """From a gradient `(n, F')` in the rows, that `(n, F)` in each feature, over its pools."""
        pools = 1 if self.pooling is None else 3
        return self._unscored(self._of_images(slopes).reshape(len(slopes), pools, -1).sum(axis=1))

    def trace(self, described: Described, slopes: np.ndarray) -> tuple[np.ndarray, Any]:
        """As `Pooling.trace`, from the gradient `(B, F')`. Without pooling there are no parts."""
        slopes = self._of_images(slopes)
        if self.pooling is None:
            return slopes, None
        found, parts = self.pooling.trace(self._scored(described.features), described.bags, slopes)
        return self._unscored(found), parts

    def _of_images(self, slopes: np.ndarray) -> np.ndarray:
        """The gradient in what `Pooling.rows` gives."""
        own = slopes[:, : slopes.shape[1] - sum(len(c.stand_in) for c in self.covariates)].copy()
        if self.witnesses is not None:
            means, peaks = self._scores_at()
            own[:, means] += witnesses.LEVEL_KEPT * own[:, peaks]
        return own

    def _scored(self, features: np.ndarray) -> np.ndarray:
        if self.witnesses is None:
            return features
        return np.hstack([features, self.witnesses.scores(features)])

    def _unscored(self, slopes: np.ndarray) -> np.ndarray:
        if self.witnesses is None:
            return slopes
        own, through = np.split(slopes, [len(self.witnesses.coef)], axis=1)
        return own + self.witnesses.slopes(through)


def learn_rows(described: Described, plan: TuningPlan, pooled: bool) -> tuple[Rows, np.ndarray]:
    """How to make rows, and the training bags' own `(B, F')`. Only witnesses use the labels."""
    features, bags, _ = described
    if not pooled or len(bags.first) == len(features):
        rows = Rows.of(described, pooled)
        return rows, rows.apply(described)
    y, classes = plan.targets, 0 if plan.labels is None else len(plan.labels)
    sides = np.eye(classes or 2, dtype=bool)[y if classes else (y > np.median(y)).astype(int)]
    folds = plan.folds or tuning_folds(y, classes, None, 0)
    learned, scores = witnesses.learn_witnesses(features, bags, sides, folds)
    described = described._replace(features=np.hstack([features, scores]))
    rows = Rows.of(described, pooled)._replace(witnesses=learned)
    own = rows._of_scored(described)
    if classes:
        means, peaks = rows._scores_at()
        rare = witnesses.is_rare(own[:, means], own[:, peaks], sides)
        rows = rows._replace(witnesses=learned._replace(rare=rare))
    return rows, own
