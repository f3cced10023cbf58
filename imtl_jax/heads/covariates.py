"""Numbers and categories that are known of each subject, such as age and sex, as features."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from imtl_jax.heads.bags import Bags
from imtl_jax.heads.columns import Columns
from imtl_jax.heads.targets import is_missing
from imtl_jax.notes import UnseenCategoryWarning, warn

FAMILY = "covariates"
_FEWEST_TO_SUSPECT = 12  # Among fewer subjects, a category can follow the label by chance.

CovariatesLike = Mapping[str, ArrayLike] | ArrayLike  # A data frame is one.
CovariateTable = dict[str, np.ndarray]  # Columns (N,) of objects, with None for a gap.


class Covariate(NamedTuple):
    """One column: a number, or an indicator for each of its categories."""

    name: str
    categories: list[str] | None
    stand_in: np.ndarray  # (1 or categories,) for a gap: next to the training subjects' mean

    @classmethod
    def of(cls, name: str, values: np.ndarray) -> "Covariate":
        known = [value for value in values if value is not None]
        if not known:
            raise ValueError(f"the covariate {name!r} is empty")
        numeric = all(isinstance(value, numbers.Real | np.bool_) for value in known)
        blank = cls(name, None if numeric else sorted(set(map(_text, known))), np.zeros(1))
        # Not the mean itself, which a subject's own value could equal.
        return blank._replace(stand_in=np.nextafter(blank.encode(known).mean(axis=0), np.inf))

    def encode(self, values: Any, rows: Any = None) -> np.ndarray:  # (n, 1 or categories)
        """`rows` `(n,)` are what messages call the values."""
        encoded = np.zeros((len(values), len(self.categories or [0]))) + self.stand_in
        unseen = []
        for n, value in enumerate(values):
            row = n if rows is None else rows[n]
            if value is None:
                continue
            if self.categories is None:
                encoded[n] = self._number(value, row)
            elif _text(value) in self.categories:
                encoded[n] = np.array(self.categories) == _text(value)
            else:
                unseen.append(f"{_text(value)!r} in row {row}")
        if unseen:
            warn(
                f"the covariate {self.name!r} has {len(unseen)} value(s) that no training subject "
                f"had, such as {unseen[0]}; they count as gaps",
                UnseenCategoryWarning,
            )
        return encoded

    def _number(self, value: Any, row: int) -> float:
        try:
            return float(value)
        except (TypeError, ValueError):
            raise ValueError(
                f"the covariate {self.name!r} must be a number, but is {value!r} in row {row}"
            ) from None


def as_table(covariates: Any, count: int) -> CovariateTable:
    """From a dict of columns, a data frame, or an array `(N,)` or `(N, C)`."""
    if covariates is None:
        return {}
    if getattr(getattr(covariates, "dtype", None), "names", None):
        covariates = {name: covariates[name] for name in covariates.dtype.names}
    if hasattr(covariates, "columns"):
        covariates = {name: covariates[name] for name in covariates.columns}
    elif not isinstance(covariates, Mapping):
        columns = np.atleast_2d(_objects(covariates).T)
        covariates = {f"covariate {c + 1}": column for c, column in enumerate(columns)}
    table = {}
    for name, values in covariates.items():
        column = _objects(values)
        if column.shape != (count,):
            raise ValueError(
                f"the covariate {name!r} must hold one value for each of {count} images, not "
                f"{column.shape}"
            )
        gaps = [
            is_missing(value) or (isinstance(value, str) and not value.strip()) for value in column
        ]
        table[str(name)] = np.where(gaps, None, column)  # type: ignore[call-overload]
    return table


def of_each_bag(table: CovariateTable, bags: Bags) -> CovariateTable:
    return {name: bags.one_each(f"the covariate {name!r}", each) for name, each in table.items()}


def check_not_the_label(table: CovariateTable, targets: np.ndarray, classify: bool) -> None:
    """Refuses a column that is the label under another name or coding."""
    for name, values in table.items():
        known = np.array([value is not None for value in values])
        if known.sum() < _FEWEST_TO_SUSPECT or len(set(y := targets[known])) < 2:
            continue
        if classify:
            same = (
                len(set(values[known])) == len(set(y)) == len({*zip(values[known], y, strict=True)})
            )
        else:
            x = Covariate.of(name, values).encode(values[known])
            same = (
                x.shape[1] == 1 and np.ptp(x) > 0 and abs(np.corrcoef(x[:, 0], y)[0, 1]) > 1 - 1e-9
            )
        if same:
            raise ValueError(f"the covariate {name!r} equals the label, so it cannot be used")


def encode_table(
    covariates: tuple[Covariate, ...], table: CovariateTable, bags: Bags
) -> list[np.ndarray]:
    """For each covariate, the bags' features `(B, 1 or categories)`."""
    if missing := [each.name for each in covariates if each.name not in table]:
        raise ValueError(
            f"the model needs the covariate {missing[0]!r}, but "
            + (f"those given are {', '.join(table)}" if table else "no covariates were given")
        )
    table = of_each_bag({each.name: table[each.name] for each in covariates}, bags)
    return [each.encode(table[each.name], bags.first) for each in covariates]


def covariate_columns(covariates: tuple[Covariate, ...]) -> Columns:
    table = [
        (each.name if category is None else f"{each.name} is {category}", FAMILY)
        for each in covariates
        for category in each.categories or [None]  # type: ignore[list-item]
    ]
    return Columns.of(table, FAMILY, np.concatenate([each.stand_in for each in covariates]))


def _objects(values: Any) -> np.ndarray:
    return np.array(values.tolist() if np.ma.isMaskedArray(values) else values, object)


def _text(value: Any) -> str:
    """A category that looks like a number is one category, whichever way a table typed it."""
    whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value) if whole else value).strip()
