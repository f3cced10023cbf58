"""The variants. Most tests share the planted problems' shapes, and so their compilations."""

import chex
import dense
import jax
import numpy as np
import optax
import pytest
from scipy.special import log_softmax, softmax

import imtl_jax as imtl
from experiments import supervision
from experiments.harness import records
from experiments.problems import tasks
from experiments.problems.planted import PROBLEMS
from imtl_jax.supervised import model as models
from imtl_jax.supervised import sdr
from imtl_jax.supervised.filters import PatchFilters, SeparableFilters

KEY, SIDE, SGD = jax.random.key(0), 24, optax.sgd(0.1)


def planted(problem):
    return tasks.simulated("", (60, 40, 160), problem, size=SIDE).draw(0)


@pytest.mark.parametrize("variant", PROBLEMS)
def test_each_variant_beats_the_two_stage_model_on_its_planted_problem(variant, tmp_path):
    (X, y, *_), (X_val, y_val, *_), (X_new, y_new, *_) = planted(PROBLEMS[variant])
    plain, model = (
        imtl.IMTLClassifier(rank=2, supervision=each).fit(X, y, X_val=X_val, y_val=y_val)
        for each in (None, variant)
    )
    assert model.score(X_new, y_new) > max(0.85, plain.score(X_new, y_new) + 0.15)
    imtl.save(model, tmp_path / "model")
    loaded = imtl.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.predict_proba(X_new), model.predict_proba(X_new))


def test_the_binary_reports_a_variants_gain(tmp_path):
    arguments = ("--sets=planted", "--sizes=60", f"--side={SIDE}", "--methods=two_stage,joint")
    supervision.EXPERIMENT.parse(f"--output_dir={tmp_path}", "--replications=1", *arguments)
    supervision.main()
    scores = {
        r.method: r.metrics["accuracy"] for r in records.read(tmp_path) if "weak" in r.setting
    }
    gain = scores["joint"] - scores["two_stage"]
    assert gain > 0.1 and f"{gain:.3f}" in (tmp_path / "table.md").read_text(encoding="utf-8")


def own_layers(seed, subjects, size):
    """The class is the size of a rank-1 pattern that differs from subject to subject."""
    rng, labels = np.random.default_rng(seed), np.arange(subjects) % 2
    images = dense.reconstruct(dense.random_layers(seed, (subjects, 2, size, size), 2))
    patterns = np.einsum("ni,nj->nij", *rng.choice([-1, 1], (2, subjects, size)))
    images = images + ((2 + 2 * labels)[:, None, None] * patterns)[:, None]
    return images.astype(np.float32), labels


@pytest.fixture(scope="module")
def joint():
    """Trains on `own_layers`, from the bases that were planted."""
    (X, y, *_), (X_val, y_val, *_), _ = planted(own_layers)
    bases = dense.random_layers(0, (260, *X.shape[1:]), 2).bases
    given = {"validation": (X_val, y_val), "variant": "joint", "classes": 2}
    return lambda **options: imtl.fit_supervised(KEY, bases, X, y, **given | options)


def test_joint_predicts_from_the_individual_layer_and_differentiates_it(joint):
    model, (X, y, *_) = joint().model, planted(own_layers).test
    X, y = X[:16], y[:16]
    logits = imtl.predict_supervised(model, X)
    assert (logits.argmax(axis=1) == y).all() and np.abs(model.coef[:, 1]).argmax() == 3
    direction = np.tile(np.float32([-1, 1]), (16, 1))
    totals = models.pixel_evidence(model, X, None, direction).sum(axis=(1, 2))
    away = 0.01 * (X - np.asarray(model.map_units.centre)[:, 2:])
    up, down = (np.asarray(imtl.predict_supervised(model, X + s * away)) for s in (1, -1))
    np.testing.assert_allclose(totals, ((up - down) * direction).sum(axis=1) / 0.02, rtol=0.01)


def test_the_reconstruction_loss_is_the_papers_objective():
    X = dense.spotted(0)[0]
    layers, observed = dense.random_layers(0, X.shape, 2), np.ones(X.shape[:2], bool)
    observed[3, 1] = False
    residual = (X - dense.reconstruct(layers)) * observed[:, :, None, None]
    loss = jax.jit(models.reconstruction_loss)(
        models.View(layers, residual, X, None), observed, 50.0
    )
    assert loss * X.size == pytest.approx(dense.objective(layers, X, 50.0, observed), rel=1e-4)


def test_the_trade_off_and_the_penalty_steer_the_bases(joint):
    X = planted(own_layers).train.images[:16]

    def error(**options):
        bases = joint(**options).model.bases
        patterns = np.einsum("mir,mjr->mijr", *bases).reshape(-1, 3)
        return np.linalg.lstsq(patterns, X.reshape(16, -1).T)[1].sum(), bases[0]

    (free, _), (held, bases) = (error(trade_off=weight, rate=5) for weight in (0, 1000))
    assert held < free
    assert np.abs(error(trade_off=1000, rate=5, penalty=100)[1] - bases).max() > 0.01
    assert joint(penalty=100).model.penalty == 100


def test_a_diverging_run_warns_and_falls_back_to_its_start(joint):
    with pytest.warns(RuntimeWarning, match="diverged"):
        result = joint(rate=1e30)
    assert result.diverged and not np.any(result.model.coef)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(result.model))


def small(**options):
    (X, y), validation = (dense.spotted(seed, classes=3) for seed in (0, 1))
    given = {"validation": validation, "variant": "sdr", "classes": 3}
    return imtl.fit_supervised(
        KEY, dense.random_layers(0, X.shape, 2).bases, X, y, **given | options
    )


def test_an_optimiser_takes_its_steps_and_the_best_round_is_kept():
    """The 32 subjects are one batch, so plain gradient descent can be followed in NumPy."""
    result = small(optimiser=SGD, steps=7, rate=2)
    measure = jax.jit(
        lambda x: models.features(result.model, models.view(result.model.bases, x, None))
    )
    (x, y), (x_val, y_val) = (
        (3 * np.tanh(result.model.feature_units.apply(measure(X)) / 3), labels)
        for X, labels in (dense.spotted(seed, classes=3) for seed in (0, 1))
    )
    coef, intercept, losses, weights = (
        np.zeros((x.shape[1], 3)),
        np.zeros(3),
        [],
        1 / np.bincount(y) / 3,
    )
    for _ in range(8):
        logs, kept = log_softmax(x_val @ coef + intercept, axis=1), coef
        losses.append(-weights[y_val] @ logs[np.arange(32), y_val])
        pull = weights[y, None] * (softmax(x @ coef + intercept, axis=1) - np.eye(3)[y])
        coef, intercept = coef - 0.2 * (x.T @ pull + 0.04 * coef), intercept - 0.2 * pull.sum(0)
    np.testing.assert_allclose(result.losses, np.array(losses)[[0, 5, 7]], rtol=1e-3)
    np.testing.assert_allclose(result.model.coef, kept, atol=1e-3)
    overshot = small(optimiser=SGD, steps=7, rate=3000)
    assert overshot.losses.argmin() == 0 and not np.any(overshot.model.coef)
    assert not result.diverged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"classes": 2}, "subject 2 is not a class number below 2"),
        ({"validation": (np.full((1, 2, 12, 12), np.nan), [0])}, "subject 0 has a pixel"),
        ({"validation": (np.zeros((1, 2, 12, 9)), [0])}, r"\(2, 12, 9\)"),
        ({"variant": ["sdr"]}, "variant must be one of"),
        ({"trade_off": 1}, "takes no trade_off"),
        ({"variant": "joint", "trade_off": -1}, "trade_off must be"),
        ({"steps": 0}, "steps must be"),
        ({"optimiser": optax.adam}, "optimiser must be"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        small(**options)


@pytest.mark.parametrize("variant", ["sdr", "hierarchical"])
def test_a_response_in_its_own_unit_from_masked_volumes_and_a_seed(variant):
    rng = np.random.default_rng(0)
    y, X = rng.normal(size=20), rng.normal(size=(20, 2, 6, 5, 4)).astype(np.float32)
    X[:, 0] *= np.exp(y / 2)[:, None, None, None]
    y, observed = 500 + 100 * y, rng.random(X.shape) < 0.9
    bases = dense.random_layers(0, X.shape, 1).bases

    def fit(value, key=KEY):
        hidden = np.where(observed, X, value)
        given = {"validation": (hidden, y), "observed": observed, "observed_val": observed}
        result = imtl.fit_supervised(key, bases, hidden, y, variant=variant, classes=None, **given)
        return result, imtl.predict_supervised(result.model, hidden, observed=observed)[:, 0]

    result, predicted = fit(np.nan)
    chex.assert_trees_all_equal((result, predicted), fit(1e6))
    assert not np.array_equal(result.model.coef, fit(0, jax.random.key(1))[0].model.coef)
    assert np.corrcoef(predicted, y)[0, 1] > 0.8 and np.abs(predicted - y).mean() < 35


def test_a_regressor_stops_on_a_fold_and_its_evidence_finds_the_signal():
    images, labels = PROBLEMS["joint"](0, 120, size=SIDE)
    y = 500 + 100.0 * labels
    model = imtl.IMTLRegressor(rank=2, features="paper", individual=False, supervision="joint")
    model.fit(images[:60], y[:60])
    assert model.tuning_[-1]["weight"] > 0.5 and model.score(images[60:], y[60:]) > 0.5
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


def test_sliced_layers_find_once_a_pattern_whose_means_cancel_exactly():
    rng, targets = np.random.default_rng(0), np.arange(32.0) % 2
    pattern = dense.outer(rng.choice([-1, 1], (2, 12))) / 12
    residual = rng.normal(size=(32, 2, 12, 12)) + 8 * targets[:, None, None, None] * pattern
    none, shares = (np.zeros((2, 12, 0)),) * 2, sdr.slices(targets, 0, np.float32)
    added = jax.jit(sdr.with_sliced_layers)(KEY, none, residual, shares)
    images = np.einsum("mir,mjr->rmij", *added).reshape(3, -1)
    cosines = images @ np.tile(pattern.ravel(), 2) / np.linalg.norm(images, axis=1) / np.sqrt(2)
    assert abs(cosines[0]) > 0.95 and np.abs(cosines[1:]).max() < 0.2


def test_second_moments_find_a_contrast_that_means_cannot():
    rng, labels = np.random.default_rng(0), np.arange(40) % 2
    images = rng.normal(size=(40, 2, 1, 1)).astype(np.float32)
    images[:, 1] = np.where(labels[:, None, None], -images[:, 0], images[:, 0])
    images[:, :] += np.float32(0.1) * rng.normal(size=images.shape).astype(np.float32)
    kernels = sdr.variance_filters(images, sdr.slices(labels, 2, np.float32)).kernels
    moments = [np.mean((images[labels == c, :, 0, 0] @ kernels[-1].ravel()) ** 2) for c in (0, 1)]
    assert max(moments) > 20 * min(moments)
