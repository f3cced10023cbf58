import chex
import dense
import jax
import numpy as np
import pytest

import imtl_jax as imtl

KEY = jax.random.key(0)
SHAPE = (20, 2, 10, 8)


def fit(images, key=KEY, **options):
    return imtl.fit(key, images, **{"rank": 2} | options)


def noisy(seed=0, dtype=np.float32):
    return dense.planted(seed, SHAPE, 2, noise=0.3, dtype=dtype)[1]


def cosines(a, b):
    a, b = (
        x.reshape(len(x), -1) / np.linalg.norm(x.reshape(len(x), -1), axis=1)[:, None]
        for x in (a, b)
    )
    return np.abs(a @ b.T)


@pytest.mark.parametrize("shape", [SHAPE, (20, 1, 10, 8), (20, 2, 6, 5, 4)])
def test_planted_layers_come_back(shape):
    for seed in range(3):
        truth, images = dense.planted(seed, shape, 2, noise=0.01)
        result = fit(images)
        assert result.converged
        shared = (dense.basis_images(x).swapaxes(0, 1) for x in (truth, result.layers))
        assert cosines(*shared).max(axis=1).min() > 0.999
        own = dense.individual_images(result.layers)
        assert dense.relative_error(own, dense.individual_images(truth)) < 0.02


@pytest.mark.parametrize("penalty", [0.0, 1.0, 100.0])
def test_history_is_the_objective_and_never_rises(x64, penalty):
    images = np.random.default_rng(0).normal(size=SHAPE)
    history = fit(images, penalty=penalty, tol=0, max_iter=30).history
    assert (np.diff(history) < 0).all()
    # The last entry is measured from the residual, and the one before it is followed by gains.
    layers = fit(images, penalty=penalty, tol=0, max_iter=4).layers
    assert history[4] == pytest.approx(dense.objective(layers, images, penalty), rel=1e-10)


@pytest.mark.parametrize("options", [{}, {"schedule": "paper", "max_iter": 2000}])
def test_the_end_point_is_stationary_in_every_block(x64, options):
    images = noisy(dtype=float)
    slope = jax.grad(lambda layers: imtl.objective(layers, images))
    result = fit(images, tol=1e-20, **options)
    assert result.converged
    assert max(np.abs(g).max() for g in jax.tree.leaves(slope(result.layers))) < 1e-4


def test_the_papers_schedule_stops_on_its_absolute_tolerance():
    images = noisy()
    result, small = (fit(x, schedule="paper") for x in (images, images * np.float32(1e-3)))
    assert result.converged
    assert result.objective == pytest.approx(float(fit(images).objective), rel=0.02)
    assert result.iterations > small.iterations == 1


def test_a_large_penalty_separates_the_layers():
    images = dense.reconstruct(dense.random_layers(0, SHAPE, 2)).astype(np.float32)
    worst = []
    for penalty in (0.0, 1e2, 1e4):
        layers = fit(images, penalty=penalty).layers
        sizes = np.linalg.norm(dense.individual_images(layers), axis=(1, 2))
        worst.append(np.abs(dense.overlaps(layers) / sizes[:, None, None]).max())
    assert worst[0] > 0.2 and worst[1] < 0.05 and worst[2] < 0.002


def test_without_individual_layers():
    layers = dense.random_layers(0, SHAPE, 2)
    images = dense.reconstruct(layers) - dense.individual_images(layers)[:, None]
    result = fit(images, individual=False)
    assert result.converged and not np.any(result.layers.individual[0])
    assert dense.relative_error(imtl.reconstruct(result.layers), images) < 1e-3


def test_seeds_agree_without_matching_and_repeat_exactly():
    images = dense.planted(0, SHAPE, 2, noise=0.01)[1]
    first, again, *others = (fit(images, jax.random.key(s)).layers for s in (0, 0, 1, 2, 3, 4))
    chex.assert_trees_all_equal(first, again)
    for other in others:
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=0.02), first, other)


@pytest.mark.parametrize("seed", range(3))
def test_scale_and_order_change_nothing(seed):
    images, order = noisy(seed), np.random.default_rng(seed).permutation(SHAPE[0])
    plain = fit(images, tol=1e-7).layers
    for scale in (1e-6, 1e6):
        scaled = fit(images * np.float32(scale), tol=1e-7).layers
        assert dense.relative_error(scaled.weights / scale, plain.weights) < 1e-3
    shuffled = imtl.reconstruct(fit(images[order, ::-1], tol=1e-7).layers)
    assert dense.relative_error(shuffled, imtl.reconstruct(plain)[order, ::-1]) < 1e-3


def test_a_large_offset_neither_spoils_the_objective_nor_ends_the_fit():
    images = (1e4 + np.random.default_rng(0).normal(size=(40, 2, 32, 32))).astype(np.float32)
    result = fit(images, rank=3)
    with jax.enable_x64(True):
        wide = float(fit(images.astype(float), rank=3).objective)
    assert result.converged
    assert result.objective == pytest.approx(dense.objective(result.layers, images), rel=1e-3)
    assert result.objective == pytest.approx(wide, rel=3e-3)


@pytest.mark.filterwarnings("ignore:the shared layers mostly cancel")  # Spare layers are arbitrary.
@pytest.mark.parametrize("case", ["ones", "zeros", "blank subject", "constant modality"])
def test_degenerate_images_are_reconstructed(case):
    truth, images = dense.planted(0, SHAPE, 2)
    if case in ("ones", "zeros"):
        images = np.full(SHAPE, case == "ones", np.float32)
    elif case == "blank subject":
        images[3] = 0
    else:
        images[:, 0] = truth.weights[:, :1, None] * dense.basis_images(truth)[0, 0]
        images[:, 1] = 7
    result = fit(images)
    assert result.converged
    np.testing.assert_allclose(imtl.reconstruct(result.layers), images, atol=0.02)


def test_images_that_add_up_to_zero_lose_no_layer():
    layers = dense.random_layers(0, SHAPE, 2)
    half = np.round(20 * (dense.reconstruct(layers) - dense.individual_images(layers)[:, None]))[
        :10
    ]
    images = np.concatenate([half, -half]).astype(np.float32)
    assert (
        dense.relative_error(imtl.reconstruct(fit(images, individual=False).layers), images) < 0.03
    )


@pytest.mark.filterwarnings("ignore:the shared layers mostly cancel")
@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (2, 3, 1, 5), (3, 1, 2, 2, 2, 3)])
def test_odd_shapes_and_a_rank_above_every_size(shape):
    images = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    result = fit(images, rank=6)
    assert result.objective == pytest.approx(dense.objective(result.layers, images), abs=1e-4)
    assert result.converged and result.objective < 0.3 * np.sum(images**2)


@pytest.mark.parametrize("dtype", ["u2", "?", ">u2", ">f4", "f2", "i8"])
def test_any_real_type_gives_its_float_copys_result(dtype):
    images = (np.random.default_rng(0).integers(0, 65500, SHAPE) * (noisy() > 0)).astype(dtype)
    assert fit(images).objective == fit(images.astype(np.float32)).objective


def test_the_iteration_limit_is_reported():
    result = fit(noisy(), max_iter=1)
    assert not result.converged
    assert (result.status, result.iterations) == (imtl.Status.ITERATION_LIMIT, 1)


def test_several_starts_keep_the_best_and_a_warm_start_continues():
    images = np.random.default_rng(0).normal(size=SHAPE).astype(np.float32)
    keys = [KEY, *jax.random.split(KEY, 3)]
    each = [float(fit(images, key).objective) for key in keys]
    best = fit(images, starts=4)
    assert len(set(each)) > 1 and best.objective == pytest.approx(min(each), rel=1e-4)
    warm = imtl.fit(KEY, images, init=best.layers)
    assert warm.history[0] == pytest.approx(float(best.objective), rel=1e-5)
    assert warm.iterations <= 3


def test_under_jit_and_vmap_a_nan_is_a_status():
    stack = np.stack([noisy(0), noisy(1), noisy(2)])
    stack[2, 4, 0, 0, 0] = np.nan
    results = jax.jit(jax.vmap(lambda x, p: fit(x, penalty=p)))(stack, np.array([1.0, 5.0, 1.0]))
    assert results.objective[1] == pytest.approx(
        float(fit(stack[1], penalty=5.0).objective), rel=1e-4
    )
    assert results.converged.tolist() == [True, True, False]
    assert results.status[2] == imtl.Status.NOT_FINITE


def test_seeds_penalties_and_tolerances_share_one_compilation(compilations):
    images = np.ones((3, 1, 3, 2), np.float32)
    for seed, penalty in enumerate([1, 0.5, np.float64(2)]):
        fit(images, jax.random.key(seed), penalty=penalty, tol=10.0**-seed)
    assert compilations.count("jit(fit_resident)") == 1


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e300])
def test_a_bad_pixel_names_its_subject(value):
    images = noisy(dtype=float)
    bases = fit(images).layers.bases
    images[7, 1, 2, 3] = value
    with pytest.raises(ValueError, match="subject 7 "):
        fit(images)
    with pytest.raises(ValueError, match="subject 7 "):
        imtl.encode(bases, images)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 0}, "rank must be"),
        ({"rank": 2.5}, "rank must be"),
        ({"penalty": -1}, "penalty must be"),
        ({"penalty": np.nan}, "penalty must be"),
        ({"schedule": "quick"}, "schedule must be"),
        ({"observed": np.ones((20, 3), bool)}, "observed must have shape"),
        ({"observed": np.full((20, 2), 0.5)}, "only true and false"),
        ({"observed": np.arange(40).reshape(20, 2) > 1}, "subject 0 has nothing observed"),
        ({"init": dense.random_layers(0, SHAPE, 3)}, "init is one start of rank 3"),
        ({"init": dense.random_layers(0, (4, *SHAPE[1:]), 2)}, "use encode"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        fit(noisy(), **options)


def test_images_without_a_modality_axis_get_a_hint():
    with pytest.raises(ValueError, match=r"images\[:, None\]"):
        fit(noisy()[:, 0])
