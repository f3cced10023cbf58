import numpy as np
import pytest

from imtl_jax.evaluation.folds import make_folds

GROUPS = np.repeat(np.arange(12), 3)


@pytest.mark.parametrize(
    "labels", [GROUPS % 2, GROUPS < 2, np.arange(36) % 3, np.linspace(0, 1, 36)]
)
@pytest.mark.parametrize("seed", range(3))
def test_each_group_is_tested_whole_and_once(labels, seed):
    folds = make_folds(labels, GROUPS, 5, seed)
    assert folds.warnings == []
    assert sorted(np.concatenate(folds.tests)) == list(range(36))
    for test in folds.tests:
        assert not set(GROUPS[test]) & set(np.delete(GROUPS, test))
        assert labels.dtype.kind == "f" or set(np.delete(labels, test)) == set(labels)


@pytest.mark.parametrize(
    ("labels", "groups", "warning"),
    [
        (GROUPS % 2, None, "could lie on both sides"),
        (GROUPS % 2, 0 * GROUPS, "every image is in the group '0'"),
        (GROUPS == 4, GROUPS, "follow a single group: all of the class 'True' is in '4'"),
        (GROUPS % 2, GROUPS % 4, "only 4 groups, each with a single label"),
    ],
)
def test_doubtful_designs_are_warned_of(labels, groups, warning):
    [said] = make_folds(labels, groups, 5, 0).warnings
    assert warning in said


def test_groups_that_defeat_stratifying_still_give_folds():
    labels, groups = np.repeat([0, 1, 0], [5, 6, 4]), np.repeat([0, 1, 2], [9, 2, 4])
    tests = make_folds(labels, groups, 5, 0).tests
    assert sorted(sorted(set(groups[test])) for test in tests) == [[0], [1, 2]]


def test_too_few_responses():
    with pytest.raises(ValueError, match="must leave 4 images"):
        make_folds(np.linspace(0, 1, 4), None, 5, 0)


def test_only_the_group_that_is_a_whole_class_is_divided():
    tests = make_folds(GROUPS == 4, GROUPS, 5, 0).tests
    assert [set(GROUPS[t]) & set(np.delete(GROUPS, t)) for t in tests] == [{4}] * 3


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        ("aaaa", "every label is a"),
        ("aaab", "class 'b' has only one image"),
        ("aaaabb", "class 'b' has too few images"),
    ],
)
def test_too_few_labels(labels, cause):
    with pytest.raises(ValueError, match=cause):
        make_folds(np.array(list(labels)), None, 5, 0)
