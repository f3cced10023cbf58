import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from imtl_jax.heads.bags import Bags, Pooling
from imtl_jax.heads.columns import Columns
from imtl_jax.heads.plan import plan_tuning
from imtl_jax.heads.rows import Described, learn_rows
from imtl_jax.heads.search import tune_head


def bags_of(sizes):
    return Bags.of(np.repeat(np.arange(len(sizes)), sizes), sum(sizes))


def calls(seen, new, bags, y):
    plan = plan_tuning(True, y, len(y))
    rows, own = learn_rows(Described(seen, bags, {}), plan, pooled=True)
    columns = rows.columns(Columns.of([(str(f), "all") for f in range(seen.shape[1])], "all"))
    head = tune_head("blend", plan.problem(own, None, columns.families), columns).head
    return head.outputs(rows.apply(Described(new, bags, {}))).argmax(1)


def test_the_highest_is_the_mean_over_subsets_and_copies_change_nothing():
    x = np.random.default_rng(0).normal(size=(7, 2))
    pooling = Pooling.of(x[:6], bags_of([3, 3]))
    subsets = x[list(itertools.combinations(range(7), 3))]
    expected = np.r_[
        x.mean(0), subsets.max(1).mean(0) - x.mean(0), subsets.min(1).mean(0) - x.mean(0)
    ]
    assert_allclose(pooling.rows(x, bags_of([7]))[0], expected)
    assert_allclose(pooling.rows(np.r_[x[::-1], x[:3]], bags_of([10]))[0], expected)


def test_slopes_are_the_derivative_and_parts_add_up():
    rng, bags = np.random.default_rng(0), bags_of([4, 9, 6, 4])
    x, way, slopes = rng.normal(size=(23, 3)), rng.normal(size=(23, 3)), rng.normal(size=(4, 9))
    pooling = Pooling.of(x, bags)
    found, parts = pooling.trace(x, bags, slopes)
    change = pooling.rows(x + 1e-7 * way, bags) - pooling.rows(x, bags)
    assert_allclose((found * way).sum(), (change * slopes).sum() / 1e-7, rtol=1e-5)
    scores = ((pooling.rows(x, bags) - pooling.centre) * slopes).sum(1)
    assert_allclose(np.bincount(bags.index, parts), scores)


@pytest.mark.parametrize("between", [0, 0.5])
def test_a_bags_size_does_not_leak(between):
    """Plain maxima would score 1 here: one class has bags of 3, and the other of 15."""
    y, right = np.arange(40) % 2, []
    bags = bags_of(3 + 12 * y)
    for rng in map(np.random.default_rng, range(8)):
        seen, new = (
            rng.gamma(4, 0.5, (360, 60)) + between * rng.normal(size=(40, 60))[bags.index]
            for _ in range(2)
        )
        right.append(calls(seen, new, bags, y) == y)
    assert np.mean(right) < 0.59


@pytest.mark.parametrize("rare", [0, 1])
def test_a_faint_signal_in_many_features_of_one_image_is_found(rare):
    y, bags, rng = np.arange(60) % 2, bags_of([8] * 60), np.random.default_rng(0)
    seen, new = rng.normal(size=(2, 480, 40))
    for x in (seen, new):
        x[8 * np.flatnonzero(y == rare), :20] += 1.3
    assert np.mean(calls(seen, new, bags, y) == y) >= 0.9


def planted(rng, y, share, shift=0.0):
    """Bags of ten, of which class 1 has the signal in so many images."""
    x = rng.normal(size=(len(y), 10, 40)) + shift
    x[y == 1, :share, :20] += 2
    return x.reshape(-1, 40)


@pytest.mark.parametrize(("share", "rare"), [(0, False), (1, True), (10, False)])
def test_a_rare_signal_is_told_from_one_in_every_image(share, rare):
    y, rng = np.arange(40) % 2, np.random.default_rng(0)
    described = Described(planted(rng, y, share), bags_of([10] * 40), {})
    assert learn_rows(described, plan_tuning(True, y, 40), True)[0].witnesses.rare is rare


@pytest.mark.parametrize(("share", "shift"), [(1, 0.25), (10, 0)])
def test_a_rare_signal_is_found_in_shifted_bags_and_in_bags_full_of_it(share, shift):
    y, rng = np.arange(40) % 2, np.random.default_rng(0)
    seen, new = planted(rng, y, 1), planted(rng, y, share, shift)
    assert np.mean(calls(seen, new, bags_of([10] * 40), y) == y) >= 0.95


def test_slopes_pass_through_the_peaks():
    y, bags, rng = np.arange(20) % 2, bags_of([4] * 20), np.random.default_rng(0)
    x, way = rng.uniform(size=(2, 80, 5))  # Too even to be clipped.
    rows, own = learn_rows(Described(x, bags, {}), plan_tuning(True, y, 20), True)
    slopes = rng.normal(size=own.shape)
    before, after = (rows.apply(Described(x + t * way, bags, {})) for t in (0, 1e-7))
    found, _ = rows.trace(Described(x, bags, {}), slopes)
    assert_allclose((found * way).sum(), ((after - before) * slopes).sum() / 1e-7, rtol=1e-4)


@pytest.mark.parametrize(("strength", "used"), [(0, False), (3, True)])
def test_spare_columns_are_used_only_where_they_clearly_help(strength, used):
    y, rng = np.arange(60) % 2, np.random.default_rng(0)
    x = rng.normal(size=(60, 2)) + np.outer(y, [1, strength])
    columns = Columns.of([("a", "a"), ("b", "b")], "all")._replace(spare=np.array([False, True]))
    head = tune_head("blend", plan_tuning(True, y, 60).problem(x, None), columns).head
    assert head.slopes(x, np.tile([-1.0, 1.0], (60, 1)))[:, 1].any() == used


def test_two_labels_in_a_bag_are_named():
    with pytest.raises(ValueError, match=r"bag 'b' has two values of y: 1 in row 0 and 0 in row 2"):
        Bags.of(["b", "a", "b"], 3).shared("y", [1, 1, 0])
