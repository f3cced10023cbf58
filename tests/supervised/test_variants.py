import chex
import dense
import jax
import numpy as np
import pytest

import imtl_jax as imtl
from experiments.problems.planted import PROBLEMS
from imtl_jax.supervised import sdr
from imtl_jax.supervised.filters import PatchFilters, SeparableFilters

KEY = jax.random.key(0)
VARIANTS = ["joint", "sdr", "hierarchical"]


@pytest.mark.parametrize("variant", VARIANTS)
def test_each_variant_beats_the_two_stage_model_on_its_planted_problem(variant, tmp_path):
    images, labels = PROBLEMS[variant](0, 260, size=24)
    X, X_val, X_new = np.split(images, [60, 100])
    y, y_val, y_new = np.split(labels, [60, 100])
    plain, model = (
        imtl.IMTLClassifier(rank=2, supervision=each).fit(X, y, X_val=X_val, y_val=y_val)
        for each in (None, variant)
    )
    assert model.score(X_new, y_new) > max(0.85, plain.score(X_new, y_new) + 0.15)
    imtl.save(model, tmp_path / "model")
    loaded = imtl.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.predict_proba(X_new), model.predict_proba(X_new))


def small(variant, key=KEY, classes=None, **options):
    (X, y), (X_val, y_val) = (dense.spotted(seed, classes=3) for seed in (0, 1))
    if classes is None:
        y, y_val = 500 + 100.0 * y, 500 + 100.0 * y_val
    bases = imtl.fit(KEY, X, rank=2).layers.bases
    given = {"validation": (X_val, y_val), "variant": variant, "classes": classes}
    return imtl.fit_supervised(key, bases, X, y, **given | options)


def test_a_response_is_learned_in_its_own_unit_and_a_seed_repeats():
    first, again, other = (small("hierarchical", jax.random.key(seed)) for seed in (0, 0, 1))
    chex.assert_trees_all_equal(first, again)
    assert not np.array_equal(first.model.coef, other.model.coef)
    X, y = dense.spotted(2, classes=3)
    assert np.abs(imtl.predict_supervised(first.model, X)[:, 0] - (500 + 100 * y)).mean() < 35


def test_the_model_is_that_of_the_best_validation_loss():
    result = small("joint", classes=3)
    X, y = dense.spotted(1, classes=3)
    logs = np.asarray(jax.nn.log_softmax(imtl.predict_supervised(result.model, X)))
    loss = np.mean([-logs[y == c, c].mean() for c in range(3)])
    assert loss == pytest.approx(float(result.losses.min()), rel=1e-4)
    assert result.losses[0] == pytest.approx(np.log(3)) and not result.diverged


def test_a_diverging_run_warns_and_falls_back_to_its_start():
    with pytest.warns(RuntimeWarning, match="diverged"):
        result = small("joint", classes=3, rate=1e30)
    assert result.diverged and not np.any(result.model.coef)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(result.model))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"classes": 2}, "subject 2 is not a class number below 2"),
        ({"validation": (np.full((1, 2, 12, 12), np.nan), [0])}, "subject 0 has a pixel"),
        ({"validation": (np.zeros((1, 2, 12, 9)), [0])}, r"\(2, 12, 9\)"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        small("sdr", **options)


@pytest.mark.parametrize("variant", ["sdr", "hierarchical"])
def test_masked_volumes(variant):
    rng = np.random.default_rng(0)
    y, X = rng.normal(size=20), rng.normal(size=(20, 2, 6, 5, 4)).astype(np.float32)
    X[:, 0] *= np.exp(y / 2)[:, None, None, None]
    observed = rng.random(X.shape) < 0.9
    bases = dense.random_layers(0, X.shape, 1).bases

    def predictions(value):
        hidden = np.where(observed, X, value)
        given = {"validation": (hidden, y), "observed": observed, "observed_val": observed}
        result = imtl.fit_supervised(KEY, bases, hidden, y, variant=variant, classes=None, **given)
        return imtl.predict_supervised(result.model, hidden, observed=observed)[:, 0]

    np.testing.assert_array_equal(predictions(np.nan), predictions(1e6))
    assert np.corrcoef(predictions(0), y)[0, 1] > 0.8


def test_a_regressor_stops_on_a_fold_and_its_evidence_finds_the_signal():
    images, labels = PROBLEMS["joint"](0, 120, size=24)
    model = imtl.IMTLRegressor(rank=2, supervision="joint").fit(images[:60], labels[:60])
    assert model.tuning_[-1]["weight"] > 0.5 and model.score(images[60:], labels[60:]) > 0.5
    totals = model.evidence(images[60:]).sum(axis=(1, 2))
    assert np.corrcoef(totals, labels[60:])[0, 1] > 0.7


def test_filters_against_dense_correlation():
    rng = np.random.default_rng(0)
    maps, mixing = rng.normal(size=(2, 3, 7, 6, 5)), rng.normal(size=(4, 3))
    taps = tuple(rng.normal(size=(4, width)) for width in (3, 2, 4))
    kernels = np.einsum("fc,fi,fj,fk->fcijk", mixing, *taps)
    windows = np.lib.stride_tricks.sliding_window_view(maps, (3, 2, 4), axis=(2, 3, 4))
    expected = np.einsum("ncxyzijk,fcijk->nfxyz", windows, kernels)
    for filters in (SeparableFilters(mixing, taps), PatchFilters(kernels)):
        np.testing.assert_allclose(filters.respond(jax.numpy.asarray(maps)), expected, atol=1e-4)


def test_second_moments_find_a_contrast_that_means_cannot():
    rng, labels = np.random.default_rng(0), np.arange(40) % 2
    images = rng.normal(size=(40, 2, 1, 1)).astype(np.float32)
    images[:, 1] = np.where(labels[:, None, None], -images[:, 0], images[:, 0])
    images[:, :] += np.float32(0.1) * rng.normal(size=images.shape).astype(np.float32)
    kernels = sdr.variance_filters(images, sdr.slices(labels, 2, np.float32)).kernels
    moments = [np.mean((images[labels == c, :, 0, 0] @ kernels[-1].ravel()) ** 2) for c in (0, 1)]
    assert max(moments) > 20 * min(moments)
