"""What a fitted classifier or regressor says of new images: its outputs, and their evidence."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from imtl_jax.engine.extraction import evidence_of, features_of
from imtl_jax.engine.regridding import to_own_grids
from imtl_jax.estimators.fitted import Fitted, Placed
from imtl_jax.heads.bags import Bags
from imtl_jax.heads.covariates import as_table, encode_table
from imtl_jax.heads.fitted import Head, predictions
from imtl_jax.heads.prevalence import class_shares
from imtl_jax.heads.rows import Described, Rows

_IMPORTANCE_ROWS = 50


class Seen(NamedTuple):
    """New images, as far as the head."""

    placed: Placed
    bags: Bags  # As the caller gave them.
    described: Described  # Its bags are single images, unless the model pools.
    rows: np.ndarray  # (rows, F')


class Answers(Fitted):
    """Every method gives a row for each image: with `bags`, that of its bag."""

    classes_: np.ndarray
    feature_importances_: np.ndarray
    tuning_: list[dict[str, Any]]
    _head: Head
    _supervision: Any
    # What release 1's pickles and files lack.
    prevalence: Any = None
    _rows: Rows = Rows()
    _priors: np.ndarray | None = None  # (K,) the classes' shares that the head assumes

    def evidence(
        self,
        X: Any,
        observed: Any = None,
        *,
        spacing: Any = None,
        bags: Any = None,
        covariates: Any = None,
    ) -> Any:
        """Maps of where each prediction comes from, each on its image's own grid.

        Positive pixels speak for the second of two classes, for the predicted one of several, or
        for a larger response. In a model of bags, a map's sum is its image's part in the call.

        Returns:
            `(N, p_1, ..., p_D)`, or a list of maps if the images differ in size.
        """
        seen = self._see(X, observed, spacing, bags, covariates)
        return self._maps(seen.placed, *self._trace(seen))

    def _trace(self, seen: Seen) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """For each image: the outputs to explain, their gradient `(N, F)`, and its part in them."""
        directions = _directions(self._answer(seen))
        slopes = self._head.slopes(seen.rows, directions[seen.described.bags.first])
        return directions, *self._rows.trace(seen.described, slopes)

    def _maps(
        self, placed: Placed, directions: np.ndarray, slopes: np.ndarray, parts: np.ndarray | None
    ) -> Any:
        own, grid, placement, _ = placed
        maps = evidence_of(self._extractor, placement, slopes)
        if self._supervision is not None:
            maps = self._supervision.mix_evidence(maps, placement, directions)
        returned = to_own_grids(maps, own, grid)
        for each, part in zip(returned, () if parts is None else parts, strict=False):
            each += (part - each.sum()) / each.size
        return returned

    @property
    def covariates_(self) -> list[str]:
        """The names of the covariates that the model needs."""
        self._check_fitted()
        return [covariate.name for covariate in self._rows.covariates]

    def _outputs(self, X: Any, observed: Any, spacing: Any, bags: Any, covariates: Any) -> Any:
        return self._answer(self._see(X, observed, spacing, bags, covariates))

    def _see(self, X: Any, observed: Any, spacing: Any, bags: Any, covariates: Any) -> Seen:
        placed = self._new(X, observed, spacing)
        count, pooled = len(placed.own), self._rows.pooling is not None
        given, table = Bags.of(bags, count), as_table(covariates, count)
        if table and not self._rows.covariates:
            raise ValueError("the model was fitted without covariates, so it cannot use them")
        if pooled and bags is None:
            text = "the model was fitted on bags, but none were given: each image is taken as one"
            warnings.warn(text, stacklevel=4)
        units = given if pooled else Bags.of(None, count)
        with warnings.catch_warnings(action="ignore"):  # Only to fail before the long work.
            encode_table(self._rows.covariates, table, units)
        features = features_of(self._extractor, placed.placement).astype(float)
        described = Described(features, units, table)
        return Seen(placed, given, described, self._rows.apply(described))

    def _answer(self, seen: Seen, outputs: np.ndarray | None = None) -> np.ndarray:  # (N, K)
        """Logits or responses, from the head's `outputs` for the rows or from another head's."""
        if outputs is None:
            outputs = self._head.outputs(seen.rows)
            if self._supervision is not None:
                outputs = self._supervision.mix_outputs(outputs, seen.placed.placement)
        outputs = outputs[seen.described.bags.index]
        if self._rows.pooling is None and len(seen.bags.first) < len(outputs):
            each = predictions(outputs)  # A model of single images averages over a bag.
            means = np.array([each[members].mean(axis=0) for members in seen.bags.members()])
            outputs = (np.log(means + 1e-300) if each.shape[1] > 1 else means)[seen.bags.index]
        if self.prevalence is None or outputs.shape[1] == 1:
            return outputs
        if self._priors is None and not self._counts_classes_equally():
            raise ValueError("this model does not know its classes' shares; fit it again")
        priors = 1 if self._priors is None else self._priors
        return outputs + np.log(class_shares(self.prevalence, self.classes_) / priors)

    def _counts_classes_equally(self) -> bool:
        """For release 1's models, which kept no priors."""
        tried = {row["head"] for row in self.tuning_ if "head" in row}
        return tried <= {"blend", "l2", "svm"}

    def _importances(self, rows: np.ndarray, spread: np.ndarray) -> np.ndarray:  # (F,)
        """The output's change over one standard deviation of each feature, averaged."""
        some = rows[:: -(-len(rows) // _IMPORTANCE_ROWS)]
        outputs = self._head.outputs(some)
        slopes = self._rows.by_feature(self._head.slopes(some, _directions(outputs))) * spread
        return (np.abs(slopes) if outputs.shape[1] > 2 else slopes).mean(axis=0)


def _directions(outputs: np.ndarray) -> np.ndarray:  # (N, K)
    """The combination of a subject's outputs that evidence explains."""
    count = outputs.shape[1]
    if count <= 2:
        return np.broadcast_to([-1.0, 1.0][-count:], outputs.shape)
    return (count * np.eye(count)[outputs.argmax(axis=1)] - 1) / (count - 1)
