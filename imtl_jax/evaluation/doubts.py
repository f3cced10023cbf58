"""What is said of a whole study, in place of what each fold's model would say of its part."""

import warnings
from typing import Any

import numpy as np

from imtl_jax.data.studies.own_grids import OwnGrids
from imtl_jax.engine.grid import choose_grid
from imtl_jax.engine.sources import with_copies_joined
from imtl_jax.estimators.base import LayerEstimator
from imtl_jax.evaluation.cases import first_step
from imtl_jax.heads.bags import Bags
from imtl_jax.heads.covariates import Covariate, Table, check_not_the_label, of_each_bag
from imtl_jax.heads.folds import Fold


def join_copies(own: OwnGrids, y: np.ndarray, groups: Any) -> tuple[Any, list[str]]:
    """The groups, joined where they share a copy, and the warning that was given if they do."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        groups = with_copies_joined(own, y, groups)
    for each in caught or []:
        warnings.warn(each.message, stacklevel=3)
    return groups, [str(each.message) for each in caught or []]


def grid_doubts(estimator: Any, own: OwnGrids | None) -> list[str]:
    if own is None or not isinstance(step := first_step(estimator), LayerEstimator):
        return []
    return list(choose_grid(own, step.resize).cautions(own, new=False))


def covariate_doubts(
    table: Table, subjects: Bags, labels: np.ndarray, folds: list[Fold]
) -> list[str]:
    """Refuses a covariate that is the label, and names categories that training never meets."""
    table, doubts = of_each_bag(table, subjects), []
    check_not_the_label(table, labels, labels.dtype.kind != "f")
    for name, values in table.items():
        numeric, unseen = Covariate.of(name, values).categories is None, []
        for train, test in folds:
            known = {*values[train], None}
            if len(known) == 1:
                raise ValueError(f"the covariate {name!r} has too few values for held-out scores")
            unseen += [n for n in test if not numeric and values[n] not in known]
        if unseen:
            doubts.append(
                f"the covariate {name!r} has {len(unseen)} value(s) that their fold never trains "
                f"on, such as {values[min(unseen)]!r}; they count as gaps"
            )
    return doubts
