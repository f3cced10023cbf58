"""Shuffles and the closed-form statistic, on tables of features."""

import numpy as np
import pytest
from sklearn.dummy import DummyClassifier
from sklearn.neighbors import NearestCentroid

from imtl_jax.evaluation.api import evaluate
from imtl_jax.evaluation.chance import p_value
from imtl_jax.evaluation.folds import with_training
from imtl_jax.evaluation.quick import FoldFeatures, agreements
from imtl_jax.evaluation.shuffling import Shuffler

pytestmark = pytest.mark.usefixtures("said")  # Results carry their own warnings.

GROUPS = np.repeat(np.arange(16), np.arange(16) % 3 + 1)
TESTS = [np.flatnonzero(k == GROUPS // 4) for k in range(4)]
FOLDS = with_training(TESTS, len(GROUPS))


def test_shuffles_are_exactly_those_that_the_design_allows():
    groups = np.array([0, 0, 0, 1, 2, 2, 3, 3, 4, 4, 4, 5, 6])
    labels = np.array(list("aaababacabbab"))
    shuffler = Shuffler.of(labels, groups, [np.arange(11), np.arange(11, 13)])
    rng = np.random.default_rng(0)
    expected = {
        first + second + third + fourth
        for first in ("aaab", "bbba")
        for second in ("abac", "abca", "baac", "baca", "acab", "acba", "caab", "caba")
        for third in ("abb", "bab", "bba")
        for fourth in ("ab", "ba")
    }
    assert {"".join(shuffler.draw(rng)) for _ in range(1500)} == expected
    assert shuffler.arrangements() == len(expected)


def quick(x):
    features = [FoldFeatures(x[train], x[test]) for train, test in FOLDS]
    return lambda labellings: agreements(features, FOLDS, GROUPS, np.eye(2)[labellings])


def test_a_labelling_scores_the_same_alone_and_among_others():
    rng = np.random.default_rng(0)
    statistic, labellings = quick(rng.normal(size=(31, 5))), rng.integers(2, size=(4, 31))
    assert statistic(labellings) == pytest.approx([statistic(y[None])[0] for y in labellings])


@pytest.mark.parametrize("mixed", [False, True])
def test_p_is_uniform_where_groups_share_their_noise(mixed):
    rng, found = np.random.default_rng(0), []
    for seed in range(150):
        x = rng.normal(size=(16, 4))[GROUPS] + 0.2 * rng.normal(size=(31, 4))
        labels = (GROUPS % 2) ^ (mixed & (rng.random(31) < 0.2))
        found.append(p_value(quick(x), Shuffler.of(labels, GROUPS, TESTS), 19, seed))
    assert np.mean(np.array(found) <= 0.1) == pytest.approx(0.1, abs=0.055)
    assert np.mean(found) == pytest.approx(0.525, abs=0.06)


def test_one_good_feature_among_hundreds_is_found():
    x, labels = np.random.default_rng(0).normal(size=(31, 500)), GROUPS % 2
    x[:, 7] += 5 * labels
    assert p_value(quick(x), Shuffler.of(labels, GROUPS, TESTS), 199, 0) <= 0.015


def test_another_estimator_is_refitted_and_ties_count_against_it():
    groups = np.arange(24) // 2
    x = np.random.default_rng(0).normal(size=(24, 2)) + 9 * (groups % 2)[:, None]
    result = evaluate(NearestCentroid(), x, groups % 2, groups=groups, permutations=19)
    assert (result.p_value, result.chance.quick) == (0.05, False)
    assert result.chance.folds == 2  # Five folds of these twelve groups allow 72 arrangements.
    assert "p = 0.05. The NearestCentroid predicted none of 19" in str(result)
    assert evaluate(DummyClassifier(), x, groups % 2, groups=groups, permutations=3).p_value == 1


def test_designs_that_cannot_give_a_small_p_say_so():
    x, groups = np.random.default_rng(0).normal(size=(24, 2)), np.arange(24) % 4
    few = evaluate(NearestCentroid(), x, groups % 2, groups=groups, permutations=1)
    assert "only 4 arrangement(s)" in few.warnings[-1]
    tied = evaluate(NearestCentroid(), x, groups % 2, groups=groups % 2, permutations=1)
    assert tied.p_value is None
    assert "there is no p-value" in tied.warnings[-1]
