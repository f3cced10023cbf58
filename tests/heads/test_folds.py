import numpy as np
import pytest

import imtl_jax as imtl
from imtl_jax.heads.folds import group_folds, tuning_folds


def check(folds, targets, groups):
    assert sorted(np.concatenate([test for _, test in folds])) == list(range(len(targets)))
    for train, test in folds:
        assert not set(groups[train]) & set(groups[test])
        assert set(targets[train]) == set(targets)


@pytest.mark.parametrize("classes", [0, 2])
def test_folds_keep_groups_whole(classes):
    groups, targets = np.repeat(list("abcdef"), 5), np.arange(30) // 15 * (classes > 0)
    check(tuning_folds(targets, classes, groups, seed=0), targets, groups)


@pytest.mark.parametrize("classes", [2, 3])
def test_any_layout_with_two_groups_a_class_has_folds(classes):
    rng = np.random.default_rng(0)
    for _ in range(60):
        counts = rng.integers(1, 9, (classes, rng.integers(3, 6)))
        counts[np.arange(classes), rng.integers(counts.shape[1], size=classes)] = 0
        targets, groups = (np.repeat(x.ravel(), counts.ravel()) for x in np.indices(counts.shape))
        check(group_folds(targets, classes, groups, seed=0), targets, groups)


def test_groups_that_defeat_stratifying_still_give_a_classifier():
    y, groups = np.repeat([0, 1, 0], [5, 6, 4]), np.repeat([0, 1, 2], [9, 2, 4])
    X = np.random.default_rng(0).normal(size=(15, 4)) + 6 * y[:, None]
    assert imtl.BlendClassifier().fit(X, y, groups=groups).score(X, y) == 1
