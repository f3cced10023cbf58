import jax
import numpy as np
import pytest
from scipy import ndimage
from sklearn.metrics import roc_auc_score

from imtl_jax.features.family import Batch, Layout, Training
from imtl_jax.features.maps.background import describe_maps, feature_names, fit_background
from imtl_jax.features.maps.family import FAMILY
from imtl_jax.features.maps.patterns import (
    Maps,
    Picture,
    cells_of,
    enlarge,
    pattern_maps,
    pool,
    shrink,
)

N, SIDE = 40, 40
LAYOUT = Layout(["a", "b"], (SIDE, SIDE), None, 1)


def plates(seed, jitter=0):
    """Bars in fixed places, whose contrast varies. Every other plate has a faint scratch."""
    rng = np.random.default_rng(seed)
    images, scratches = rng.normal(0, 0.1, (N, 2, SIDE, SIDE)), np.zeros((N, SIDE, SIDE), bool)
    for n, (image, scratch) in enumerate(zip(images, scratches, strict=True)):
        for row in (2, 36):
            image[:, (row + rng.integers(-jitter, jitter + 1)) % SIDE] += rng.uniform(1, 3)
        top, left = rng.integers(10, 28), rng.integers(2, 28)
        scratch[top, left : left + 10] = n % 2
    return (images + 0.5 * scratches[:, None]).astype(np.float32), scratches


def learn(images, observed=None):
    batch = Batch(images, observed, None)
    layout = LAYOUT._replace(shape=images.shape[2:])
    over = lambda function, shared: jax.device_get(function(shared, batch))  # noqa: E731
    state = FAMILY.learn(Training(over, None, layout, 0, {}))
    if state is not None:
        state, features = FAMILY.settle(state, describe(state, images, observed), None)
        np.testing.assert_array_equal(features, describe(state, images, observed))
    return state


def describe(state, images, observed=None):
    return np.asarray(FAMILY.describe(state, Batch(images, observed, None)))


def column(state, name):
    return [each for each, _ in FAMILY.columns(state, LAYOUT)].index(name)


@pytest.fixture(scope="module")
def state():
    return learn(plates(0)[0])


SCRATCH = "largest excess of fine bright lines across y in a"


def test_maps_are_pooled_rectified_correlations():
    image = np.random.default_rng(0).normal(size=(8, 12)).astype(np.float32)
    y, x = np.mgrid[-1:2, -1:2]
    across = [x, y, y + x, y - x]
    filters = [np.sign(t) for t in across] + [(t == 0) - 1 / 3 for t in across]
    expected = []
    for level in (image, image.reshape(4, 2, 6, 2).mean((1, 3))):
        found = np.array([ndimage.correlate(level, f / np.linalg.norm(f)) for f in filters])
        found /= np.sqrt((found**2).mean(0) + 4)
        cells = np.r_[found, -found].clip(0).reshape(16, 2, len(level) // 2, 3, -1)
        expected.extend(np.log(cells.mean((2, 4)) + 0.04))
    maps = jax.jit(lambda x: pattern_maps(Picture(x[None], None), (2, 3)))(image)
    np.testing.assert_allclose(maps.values, expected, atol=1e-5)


def test_a_sample_on_a_border_is_divided():
    np.testing.assert_allclose(pool(np.array([[3.0, 6.0, 12.0]]), (2,)), [[4, 10]])


@pytest.mark.parametrize("shape", [(96, 96), (1025, 3000), (3, 500, 500), (180, 200, 220)])
def test_the_work_is_bounded_and_evidence_returns_to_the_pixels(shape):
    images = jax.ShapeDtypeStruct((1, 1, *shape), np.float32)
    small = jax.eval_shape(lambda x: shrink(x, None).values[0], images)
    assert 2**12 < small.size <= 2**14
    assert all(q >= c for q, c in zip(small.shape[1:], cells_of(shape), strict=True))
    assert jax.eval_shape(lambda x: enlarge(x, shape), small).shape == (1, *shape)


def test_a_faint_scratch_stands_out_from_stronger_bars_like_it(state):
    images, scratches = plates(1)
    found = describe(state, images)[:, column(state, SCRATCH)]
    assert roc_auc_score(scratches.any((1, 2)), found) > 0.95


def test_planted_layers_are_taken_out_and_a_spike_far_smaller_is_left():
    rng = np.random.default_rng(0)
    weights, (rows, columns) = rng.normal(size=(66, 2)), rng.normal(size=(2, 2, 64, 10))
    values = np.einsum("nr,rci,rcj->ncij", weights, rows, columns)
    values = (values + rng.normal(0, 0.03, values.shape)).astype(np.float32)
    values[65, 7, 3, 3] += 0.5
    maps = Maps(values, np.ones_like(values))
    background = fit_background(np.uint32(0), Maps(*(x[:64] for x in maps)))
    largest = ["largest" in name for name, _ in feature_names((10, 10), True)]
    plain, spiked = (
        jax.jit(describe_maps)(background, Maps(*(x[n] for x in maps)))[:, np.array(largest)]
        for n in (64, 65)
    )
    assert spiked.argmax() == 7
    assert spiked.max() > 2 * plain.max()


def test_new_subjects_look_hardly_odder_than_those_that_fitted_the_layers(state):
    largest = ["largest" in name for name, _ in FAMILY.columns(state, LAYOUT)]
    old, new = (describe(state, plates(seed)[0])[:, largest] for seed in (0, 1))
    assert abs(np.mean((new.mean(0) - old.mean(0)) / old.std(0))) < 0.4


def test_evidence_points_at_the_scratch(state):
    images, scratches = plates(1)
    slopes = np.zeros((N, state.typical.size), np.float32)
    slopes[:, column(state, SCRATCH)] = 1
    maps = np.asarray(FAMILY.evidence(state, Batch(images, None, None), slopes)).reshape(N, -1)
    assert scratches.reshape(N, -1)[np.arange(N), maps.argmax(1)][1::2].mean() >= 0.9


def test_the_less_subjects_share_the_less_is_described(state):
    def groups(state):
        return {group for _, group in FAMILY.columns(state, LAYOUT)}

    assert groups(state) == {"layout", "oddities"}
    assert groups(learn(plates(0, jitter=4)[0])) == {"layout"}
    assert groups(learn(plates(0, jitter=20)[0])) == set()
    assert groups(learn(np.full((N, 2, SIDE, SIDE), 7, np.float32))) == set()


def test_the_unit_of_brightness_and_a_constant_modality_change_nothing(state):
    images = plates(0)[0]
    for unit in (1e-25, 1e25):
        scaled = (images + 5) * np.float32(unit)
        np.testing.assert_allclose(
            describe(learn(scaled), scaled), describe(state, images), atol=0.02
        )
    images[:, 1] = 3
    first, second = np.split(describe(learn(images), images), 2, axis=1)
    assert second.std(0).max() < FAMILY.resolution < first.std(0).min()


def test_what_is_not_observed_is_not_read_and_is_no_oddity():
    images = plates(0)[0]
    observed = np.ones(images.shape, bool)
    observed[::4, :, 12:22, 5:20] = observed[2, 1] = False
    state = learn(np.where(observed, images, np.nan), observed)
    features = describe(state, np.where(observed, images, np.inf), observed)
    np.testing.assert_array_equal(features, describe(state, images, observed))
    new, scratches = plates(1)
    found = describe(state, new, observed)[:, column(state, SCRATCH)]
    assert roc_auc_score(scratches.any((1, 2)), found) > 0.95
    stands_in = features == FAMILY.stand_in(state)
    half = features.shape[1] // 2
    assert stands_in[2, half:].all()
    assert stands_in.sum() == half
    np.testing.assert_allclose(state.typical[1], np.delete(features, 2, 0)[:, half:].mean(0), 1e-3)


def test_volumes():
    rng = np.random.default_rng(0)
    volumes = rng.normal(0, 0.1, (64, 1, 16, 16, 16)).astype(np.float32)
    volumes[:, :, 1] += 2
    for volume, (z, y, x) in zip(volumes[::2], rng.integers(5, 11, (32, 3)), strict=True):
        volume[:, z + 3, y - 3 : y + 3, x - 3 : x + 3] += 1
    state, layout = learn(volumes[:32]), Layout(["a"], (16, 16, 16), None, 1)
    names = [name for name, _ in FAMILY.columns(state, layout)]
    features = describe(state, volumes[32:])
    assert len(set(names)) == features.shape[1]
    found = features[:, names.index("largest excess of fine bright lines across z in a")]
    assert roc_auc_score(np.arange(32) % 2 == 0, found) > 0.95
    FAMILY.check(state, layout)
    with pytest.raises(ValueError, match="do not suit"):
        FAMILY.check(state, layout._replace(shape=(16, 16, 32)))
