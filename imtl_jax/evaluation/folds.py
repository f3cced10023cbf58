"""Folds that keep groups whole, and what a reader of their scores should be warned of."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from imtl_jax.heads.folds import Fold, group_folds
from imtl_jax.notes import option

_FEW_GROUPS = 10
_FEWEST_FOR_REGRESSION = 4


class Folds(NamedTuple):
    tests: list[np.ndarray]  # Each subject's index is in exactly one.
    groups: np.ndarray | None  # (N,) the units that were kept whole
    warnings: list[str]


def no_groups() -> str:
    return (
        "no groups were given, so images of one patient, well or slide could lie on both sides of "
        "a split and flatter the scores; if there are such, add a 'group' column or name one with "
        f"{option('group', python='group=, or pass groups=')}"
    )


def make_folds(labels: np.ndarray, groups: np.ndarray | None, most: int, seed: int) -> Folds:
    """`most` folds if the groups allow it. Each leaves two or more of every class to train on."""
    check_labels(labels)
    regression = labels.dtype.kind == "f"
    warnings = []
    if groups is None:
        warnings.append(no_groups())
    else:
        groups, warnings = _usable_groups(labels, groups)
    units = np.arange(len(labels)) if groups is None else groups
    if regression:
        folds = group_folds(labels, 0, units, seed, most, _FEWEST_FOR_REGRESSION)
        if not folds:
            raise ValueError(
                "there are too few images or groups for held-out scores: every fold must leave "
                f"{_FEWEST_FOR_REGRESSION} images to train on"
            )
    else:
        classes, targets = np.unique(labels, return_inverse=True)
        folds = group_folds(targets, len(classes), units, seed, most, least=2)
        if not folds:
            left = [_outside_largest(units[labels == name]) for name in classes]
            raise ValueError(
                f"the class {str(classes[np.argmin(left)])!r} has too few images or groups for "
                "held-out scores: every fold must leave two of its images to train on"
            )
    return Folds([test for _, test in folds], groups, warnings)


def with_training(tests: Sequence[np.ndarray], count: int) -> list[Fold]:
    """Each fold trains on all the subjects that it does not test."""
    return [(np.setdiff1d(np.arange(count), test), test) for test in tests]


def can_train(labels: np.ndarray, train: np.ndarray) -> bool:
    """Whether these subjects are as many as every fold must leave."""
    if labels.dtype.kind == "f":
        return len(train) >= _FEWEST_FOR_REGRESSION
    return all(np.sum(labels[train] == name) >= 2 for name in np.unique(labels))


def check_labels(labels: np.ndarray) -> None:
    values, counts = np.unique(labels, return_counts=True)
    if len(values) < 2:
        raise ValueError(f"every label is {values[0]}, so there is nothing to learn")
    if labels.dtype.kind != "f" and counts.min() < 2:
        raise ValueError(
            f"the class {str(values[counts.argmin()])!r} has only one image, and needs two or more"
        )


def _outside_largest(units: np.ndarray) -> int:
    return len(units) - int(np.unique(units, return_counts=True)[1].max())


def _usable_groups(labels: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Breaks up a group only where it holds a whole class, as nothing else could be held out."""
    names, units = np.unique(groups, return_inverse=True)
    regression = labels.dtype.kind == "f"
    if len(names) == 1:
        warning = (
            f"every image is in the group {str(names[0])!r}, which had to lie on both sides of "
            "the splits: the scores say nothing of other groups"
        )
        return np.arange(len(units)), [warning]
    warnings, confined, usable = [], [], units.copy()
    for name in [] if regression else np.unique(labels):
        if len(own := np.unique(units[labels == name])) == 1:
            members = np.flatnonzero(units == own[0])
            usable[members] = len(names) + members
            confined.append(f"all of the class {str(name)!r} is in {str(names[own[0]])!r}")
    if confined:
        warnings.append(
            f"the labels follow a single group: {' and '.join(confined)}, which had to lie on "
            "both sides of the splits; the scores cannot tell a class from anything else that "
            "marks its group"
        )
    if not warnings and len(names) < _FEW_GROUPS:
        pure = all(len(np.unique(labels[units == unit])) == 1 for unit in range(len(names)))
        cause = ", each with a single label, so a group's quirk can pass for a finding and"
        warnings.append(
            f"there are only {len(names)} groups{cause if pure else ', so'} the intervals may be "
            "too narrow"
        )
    return usable, warnings
