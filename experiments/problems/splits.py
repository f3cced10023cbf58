"""Balanced training, validation and test sets whose test groups are unseen."""

from typing import NamedTuple

import numpy as np

_TEST_SHARE = 0.375  # 60 of the protocol's 160 subjects
_ATTEMPTS = 100


class Split(NamedTuple):
    """Indices of subjects."""

    train: np.ndarray
    validation: np.ndarray
    test: np.ndarray


def balanced_split(
    seed: int, labels: np.ndarray, groups: np.ndarray, sizes: tuple[int, int, int] = (60, 40, 60)
) -> Split:
    """Holds out three eighths of the groups for testing, and draws each class equally.

    Training and validation subjects come from the same groups: some sets have too few for more.

    Args:
        seed: Fixes the split.
        labels: (N,) classes.
        groups: (N,) units that must not lie on both sides.
        sizes: Training, validation and test subjects.
    """
    rng = np.random.default_rng(seed)
    classes = np.unique(labels)
    train, validation, test = (size // len(classes) for size in sizes)
    for _ in range(_ATTEMPTS):
        held_out = np.isin(groups, _test_groups(rng, labels, groups))
        seen = [rng.permutation(np.flatnonzero(~held_out & (labels == c))) for c in classes]
        unseen = [rng.permutation(np.flatnonzero(held_out & (labels == c))) for c in classes]
        if min(map(len, seen)) >= train + validation and min(map(len, unseen)) >= test:
            parts = (
                [members[:train] for members in seen],
                [members[train : train + validation] for members in seen],
                [members[:test] for members in unseen],
            )
            return Split(*(rng.permutation(np.concatenate(part)) for part in parts))
    raise ValueError(
        f"cannot draw balanced sets of {sizes} subjects with unseen test groups from "
        f"{len(labels)} subjects in {len(np.unique(groups))} groups"
    )


def _test_groups(rng: np.random.Generator, labels: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Draws from each kind of group, where a kind is the set of classes that a group holds."""
    kinds: dict[tuple, list] = {}
    for group in np.unique(groups):
        kinds.setdefault(tuple(np.unique(labels[groups == group])), []).append(group)
    return np.concatenate(
        [rng.permutation(kind)[: round(_TEST_SHARE * len(kind))] for kind in kinds.values()]
    )
