"""Folds that keep groups whole, test every subject once, and train on every class."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from imtl_jax.notes import DividedGroupWarning, warn

FOLDS = 5
_SHUFFLES = 50

Fold = tuple[np.ndarray, np.ndarray]  # indices to train on, and to test on


def tuning_folds(targets: np.ndarray, classes: int, groups: Any, seed: int) -> list[Fold]:
    """Where the groups allow no folds, such as one group a class, it warns and divides them."""
    if groups is not None:
        if folds := group_folds(targets, classes, groups, seed):
            return folds
        warn(
            f"{'a whole class' if classes else 'every subject'} lies in a single group, so "
            "tuning divides the groups and its own scores may flatter",
            DividedGroupWarning,
        )
    return group_folds(targets, classes, np.arange(len(targets)), seed)


def group_folds(
    targets: np.ndarray,  # (N,) class numbers, or the response if `classes` is 0
    classes: int,
    groups: np.ndarray,  # (N,)
    seed: int,
    most: int = FOLDS,
    least: int = 1,
) -> list[Fold]:
    """Up to `most` folds that each train on `least` subjects of every class; [] if none can.

    As a last resort each group is a fold, however many they are.
    """
    units = np.unique(groups, return_inverse=True)[1]
    members = [targets == c for c in range(classes)] or [np.ones(len(targets), bool)]
    count = min(most, *(len(np.unique(units[each])) for each in members))
    if count < 2:
        return []
    for splitter in _splitters(count, bool(classes), seed):
        folds = [fold for fold in splitter.split(targets, targets, units) if len(fold[1])]
        if all(each[train].sum() >= least for train, _ in folds for each in members):
            return folds
    return []


def _splitters(count: int, stratified: bool, seed: int) -> Iterator[Any]:
    """Stratifying is greedy: it can put a whole class in one fold, whatever its seed."""
    from sklearn.model_selection import GroupKFold, LeaveOneGroupOut, StratifiedGroupKFold

    if stratified:
        yield StratifiedGroupKFold(count, shuffle=True, random_state=seed)
    for attempt in range(_SHUFFLES):
        yield GroupKFold(count, shuffle=True, random_state=(seed + attempt) % 2**32)
    yield LeaveOneGroupOut()
