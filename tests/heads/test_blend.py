import numpy as np
import pytest
from scipy.special import expit, softmax
from sklearn.linear_model import Ridge
from sklearn.metrics import balanced_accuracy_score, r2_score
from sklearn.model_selection import GroupKFold

from imtl_jax.heads.blend import tune_blend
from imtl_jax.heads.members import PENALTIES, Prior, Sample, cross_validate, fit_members
from imtl_jax.heads.tuning import Problem

F = 120
BLOCKS = np.repeat(["a", "b", "c", "d"], F // 4)


def draw(seed, labels, shift):
    """Unit noise, with the classes `shift` apart."""
    noise = np.random.default_rng(seed).standard_normal((len(labels), F))
    return noise + np.outer(labels, shift), labels


def two_classes(count, every=2):
    return (np.arange(count) % every == 0).astype(int)


def fit_blend(x, y, classes, validation=None, folds=None):
    tuned = tune_blend(Problem(x, y, classes, validation, folds), BLOCKS)
    return tuned.head, tuned.table[1:]


def fit(shift, seed=0, every=2):
    train, validation = (draw(seed + n, two_classes(n, every), shift) for n in (60, 40))
    return fit_blend(*train, classes=2, validation=validation)


def chances(blend, features):
    return softmax(blend.outputs(features), axis=1)


@pytest.mark.parametrize("count", [30, 300], ids=["dual", "primal"])
def test_a_member_is_a_class_balanced_ridge_regression_of_the_training_subjects(count):
    x, y = draw(0, two_classes(count + 10, every=5), np.ones(F))
    x = np.c_[x, np.abs(x)]
    sample = Sample(x, np.eye(2)[y], np.arange(len(y)) < count)
    coefs, intercepts = fit_members(sample, Prior(BLOCKS, np.ones(F)))
    x, y = x[:count], y[:count]
    ridge = Ridge(PENALTIES[1] * F).fit(x, y, count / 2 / np.bincount(y)[y])
    np.testing.assert_allclose(coefs[1, :, 1], ridge.coef_, atol=1e-10)
    assert intercepts[1, 1] == pytest.approx(ridge.intercept_)


@pytest.mark.parametrize(
    ("shift", "favourite"),
    [
        (3.0 * (np.arange(F) == 7), "best"),
        (0.7 * (BLOCKS == "c"), "c alone"),
        (np.full(F, 0.4), "all features"),
    ],
    ids=["one feature", "one group", "every feature"],
)
def test_it_adapts_to_where_the_signal_is(shift, favourite):
    blend, members = fit(shift)
    x, y = draw(1, two_classes(2000), shift)
    assert np.mean(chances(blend, x).argmax(1) == y) > 0.9
    assert favourite in members[0]["member"]
    assert sum(member["weight"] for member in members) == pytest.approx(1)


@pytest.mark.parametrize("size", [0.0, 1.5])
def test_probabilities_come_near_the_true_ones(size):
    shift = size * (np.arange(F) == 0)
    x, y = draw(1, two_classes(2000), shift)
    best = np.mean((expit(size * (x[:, 0] - size / 2)) - y) ** 2)
    ours = [np.mean((chances(fit(shift, seed)[0], x)[:, 1] - y) ** 2) for seed in range(5)]
    assert np.mean(ours) < best + 0.025


def test_a_class_that_strays_both_ways_is_found():
    def sample(seed, count):
        x, y = draw(seed, two_classes(count), np.zeros(F))
        return x * (1 + 2 * np.outer(y, BLOCKS == "b")), y

    blend, _ = fit_blend(*sample(0, 60), classes=2)
    x, y = sample(1, 1000)
    assert np.mean(chances(blend, x).argmax(1) == y) > 0.9


def test_slopes_are_the_outputs_gradient():
    blend, _ = fit(np.full(F, 0.4))
    x, step = np.random.default_rng(1).uniform(-1, 1, (2, 5, F)) * [[[1]], [[1e-7]]]
    rise = (blend.outputs(x + step) - blend.outputs(x)) @ [-1, 1]
    slopes = blend.slopes(x, np.tile([-1, 1], (5, 1)))
    np.testing.assert_allclose((slopes * step).sum(1), rise, rtol=1e-5)


def test_a_rare_class_is_found():
    shift = 1.2 * (BLOCKS == "a")
    x, y = draw(1, two_classes(1000), shift)
    assert balanced_accuracy_score(y, chances(fit(shift, every=10)[0], x).argmax(1)) > 0.95


def test_each_of_several_classes_gets_its_own_features():
    def sample(seed, count):
        y = np.arange(count) % 4
        return draw(seed, y, np.zeros(F))[0] + (np.eye(4, F) * [[12], [4], [4], [0]])[y], y

    blend, _ = fit_blend(*sample(0, 80), classes=4)
    x, y = sample(1, 1000)
    assert np.mean(chances(blend, x).argmax(1) == y) > 0.9


@pytest.mark.parametrize("count", [60, 2000])
def test_regression_in_any_unit_with_constant_features(count):
    x = np.random.default_rng(0).standard_normal((count + 500, F))
    y = 1e6 + 1e3 * (x[:, 0] - x[:, 50])
    x[:, 1], x[:, 2], x[:, 0] = 0, 0.1, 1e-9 * x[:, 0]
    blend, _ = fit_blend(x[:count], y[:count], classes=0)
    assert r2_score(y[count:], blend.outputs(x[count:])) > (0.9 if count == 60 else 0.99)
    assert not blend.slopes(x, np.ones((len(x), 1)))[:, 1:3].any()


def test_folds_of_whole_groups_expose_a_batch_effect():
    rng = np.random.default_rng(0)
    groups = np.arange(100) // 5
    x, y = rng.standard_normal((20, F))[groups] + 0.1 * rng.standard_normal((100, F)), groups % 2
    folds = list(GroupKFold(5).split(x, y, groups))
    honest, leaky = (fit_blend(x, y, classes=2, folds=f)[1] for f in (folds, None))
    assert honest[0]["score"] < 0.9 < 0.99 < leaky[0]["score"]


def test_rounding_noise_is_not_magnified():
    x, y = draw(0, two_classes(40), np.full(F, 0.4))
    x[:, 0] *= 1e-7
    head = tune_blend(Problem(x, y, 2, None, None), BLOCKS, resolution=1e-5).head
    assert (head.slopes(x[:1], np.array([[-1, 1]]))[0] != 0).tolist() == [False] + [True] * (F - 1)


def test_features_that_could_not_be_measured_speak_for_no_class():
    x, y = draw(0, two_classes(60), np.full(F, 0.5))
    x *= 1 + y[:, None]  # Class 0 lies nearer the mean, which is what stands in.
    head = tune_blend(Problem(x, y, 2, None, None), BLOCKS, stand_in=x.mean(0)).head
    np.testing.assert_allclose(chances(head, x.mean(0)[None]), 0.5)
    assert chances(head, x.mean(0)[None] + 1e-9)[0, 0] > 0.9


def test_six_subjects_and_no_information():
    x, y = draw(0, two_classes(6), np.full(F, 3.0))
    assert (chances(fit_blend(x, y, classes=2)[0], x).argmax(1) == y).all()
    blank = np.zeros_like(x)
    np.testing.assert_allclose(chances(fit_blend(blank, y, classes=2)[0], x), 0.5)
    constant, _ = fit_blend(x, np.full(6, 7.0), classes=0)
    np.testing.assert_allclose(constant.outputs(x), 7)


@pytest.mark.parametrize("classes", [0, 3])
def test_kernels_predict_what_refitting_each_fold_would(classes):
    x, y = draw(0, np.arange(40) % 5 % 3, np.linspace(0, 1, F))
    targets = np.eye(classes)[y] if classes else y[:, None] + x[:, :1]
    sample, groups = Sample(np.c_[x, np.abs(x)], targets, np.arange(40) < 30), np.roll(BLOCKS, 7)
    groups[:9] = "b"
    folds = list(GroupKFold(4).split(x, y, np.arange(40) % 5))
    prior, expected = Prior(groups, np.linspace(1, 3, F)), []
    for kept, unseen in folds:
        coefs, intercepts = fit_members(sample.take(kept), prior)
        expected.append(sample.terms[unseen] @ coefs + intercepts[:, None])
    np.testing.assert_allclose(
        cross_validate(sample, prior, folds), np.concatenate(expected, 1), atol=1e-5
    )


@pytest.mark.parametrize("copies", [9, 2500])
def test_a_feature_is_trusted_by_the_root_of_its_copies(copies):
    x = np.random.default_rng(0).standard_normal((400, 2))
    x = ((x - x.mean(0)) / x.std(0)).repeat([1, copies], axis=1)
    trust = Prior.of(np.zeros(1 + copies), x).trust
    np.testing.assert_allclose(trust, np.sqrt([1] + [copies] * copies), rtol=0.02)


def with_families(seed, count, dense, lone):
    """A thousand features that each show a little, and one of a family of its own."""
    rng, y = np.random.default_rng(seed), two_classes(count)
    many = rng.standard_normal((count, 1000)) + (rng.standard_normal(count) + dense * y)[:, None]
    return np.c_[many, rng.standard_normal(count) + lone * y], y


@pytest.mark.parametrize(("dense", "lone"), [(0, 1.0), (1.5, 1.5), (2, 0)])
def test_families_count_by_what_they_add_not_by_their_size(dense, lone):
    families = np.array(["many"] * 1000 + ["lone"])
    x, y = with_families(99, 1000, dense, lone)
    best = np.mean(
        (expit(dense * (x[:, :-1].mean(1) - dense / 2) + lone * (x[:, -1] - lone / 2)) - y) ** 2
    )
    ours = []
    for seed in range(5):
        tuned = tune_blend(
            Problem(*with_families(seed, 60, dense, lone), 2, None, None, families), families
        )
        ours.append(np.mean((chances(tuned.head, x)[:, 1] - y) ** 2))
        assert sum(row["weight"] for row in tuned.table[1:]) == pytest.approx(1)
    assert np.mean(ours) < best + 0.02


def test_a_family_that_is_constant_gets_no_say():
    x, y = draw(0, two_classes(60), 0.8 * (BLOCKS != "a"))
    x[:, BLOCKS == "a"] = 5
    tuned = tune_blend(Problem(x, y, 2, None, None, BLOCKS), BLOCKS)
    assert not any(row["weight"] for row in tuned.table[1:] if row["member"].startswith("a: "))
    assert tuned.score.score > 0.9
