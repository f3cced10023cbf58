import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from imtl_jax import GridWarning
from imtl_jax.images.arrays import from_arrays, with_spacing
from imtl_jax.images.grid import choose_grid
from imtl_jax.images.resampling import resample
from imtl_jax.model.inputs import place
from imtl_jax.model.options import Options


def open_subjects(X, observed=None, spacing=None):
    return with_spacing(from_arrays(X, observed), spacing)


def on_grid(images, grid, new):
    return place(images, grid, Options(), new)[0].images


def blanks(shapes, spacing=None):
    return open_subjects([np.broadcast_to(0.0, (1, *shape)) for shape in shapes], None, spacing)


def blob(shape, spacing):
    """A Gaussian of 3 mm, 2 mm off the centre along the last axis."""
    axes = [(np.arange(n) - (n - 1) / 2) * s for n, s in zip(shape, spacing, strict=True)]
    axes[-1] -= 2
    return np.exp(-sum(x**2 for x in np.ix_(*axes)) / 18)[None]


@pytest.mark.parametrize(
    ("shapes", "resize", "shape"),
    [
        ([(360, 363), (360, 360), (366, 369)], "pad", (384, 384)),
        ([(40, 55), (130, 121), (90, 70)], "pad", (144, 128)),
        ([(512, 512), (512, 512), (512, 100), (60, 512)], "pad", (512, 512)),
        ([(20, 256, 256), (45, 256, 256), (31, 256, 256)], "pad", (48, 256, 256)),
        ([(134, 150), (500, 600), (900, 957)], "scale", (512, 640)),
        ([(30, 30), (40, 40), (50, 50), (4000, 4000)], "pad", (144, 144)),
    ],
)
def test_the_rule_without_a_spacing(shapes, resize, shape):
    grid = choose_grid(own := blanks(shapes))
    assert (grid.resize, grid.shape, grid.spacing) == (resize, shape, None)
    assert {"pad": 'resize="scale"', "scale": 'resize="pad"'}[resize] in grid.describe(own)


def test_scaling_keeps_proportions_and_never_shrinks_in_silence():
    own = blanks([(256, 320), (512, 640), (1536, 640)])
    grid = choose_grid(own, "scale")
    assert grid.sizes(own).tolist() == [[512, 640], [512, 640], [512, 213]]
    with pytest.warns(GridWarning, match=r"subject 2 \(1536x640\), are shrunk up to 3.0"):
        on_grid(own, grid, new=False)


@pytest.mark.parametrize(
    ("shapes", "spacing", "chosen"),
    [
        ([(40, 40), (80, 80), (50, 44)], [[1, 1], [0.5, 0.5], [1, 1]], (1, 1)),
        ([(10, 30, 30), (30, 30, 30), (12, 30, 30)], [[3, 1, 1], [1, 1, 1], [3, 1, 1]], (1, 1, 1)),
    ],
)
def test_one_object_at_any_spacing_is_one_picture(shapes, spacing, chosen):
    own = open_subjects(list(map(blob, shapes, spacing)), None, spacing)
    grid = choose_grid(own)
    assert grid.spacing == chosen
    with pytest.warns(GridWarning, match="other than"):
        on_grid(blanks(shapes[:1], 7.0 / 10**3), grid._replace(shape=(99,) * len(chosen)), True)
    images, seen = on_grid(own, grid, new=True).batch(range(3))
    for image, mask in zip(images, seen, strict=True):
        assert_allclose(image[mask], blob(grid.shape, chosen)[mask], atol=0.11)
        assert not image[~mask].any()
    assert seen.sum(axis=tuple(range(1, seen.ndim))).tolist() == grid.sizes(own).prod(1).tolist()


def test_resampling_cannot_make_the_grid_huge():
    spacing = np.geomspace(0.05, 0.33, 30)
    grid = choose_grid(blanks([(540, 800)] * 30, spacing))
    assert 540 * 800 <= np.prod(grid.shape) <= 1.5 * 540 * 800
    assert np.median(spacing) < grid.spacing[0] < spacing.max()


def test_shrinking_averages_and_what_is_masked_stays_out():
    stripes = np.float32(np.arange(60) % 2) * np.ones((1, 4, 1), "f")
    assert_allclose(resample(stripes, (4, 20))[..., 1:-1], 0.5, atol=0.06)
    image = np.ma.masked_invalid(np.where(np.arange(20) < 9, 5.0, np.nan) * np.ones((1, 20, 1)))
    own = open_subjects([image, np.ones((1, 10, 10)), np.ones((1, 10, 10))])
    with pytest.warns(GridWarning):
        images, seen = on_grid(own, choose_grid(own, "scale"), new=False).batch(range(1))
    assert_allclose(images[seen], 5, rtol=1e-5)
    assert 40 <= seen.sum() <= 50


def test_maps_come_back_where_the_pixels_were():
    rng = np.random.default_rng(0)
    arrays = [rng.random((1, *shape), "f") for shape in [(9, 12), (12, 7), (11, 11)]]
    own = open_subjects(arrays)
    grid = choose_grid(own)
    maps = grid.cut(own).restore(on_grid(own, grid, False).batch(range(3))[0][:, 0])
    for found, array in zip(maps, arrays, strict=True):
        assert_array_equal(found, array[0])
    large = open_subjects([np.ones((1, 16, 12))])
    with pytest.warns(GridWarning, match="cropped"):
        cut = on_grid(large, grid, True).batch(range(1))[0][:, 0]
    assert grid.cut(large).restore(cut)[0, :, 0].tolist() == [0, 0, *[1] * 12, 0, 0]


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        ([np.ones((2, 4, 4)), np.ones((3, 5, 4))], {}, r"subject 1 has shape \(3, 5, 4\)"),
        ([np.ones((4, 4)), np.ones((5, 4))], {}, r"image\[None\]"),
        (np.ones((3, 1, 4, 4)), {"spacing": [1, 0, 1]}, "positive.*subject 1"),
        (np.ones((3, 1, 4, 4)), {"spacing": [1, 2]}, r"\(3,\) or \(3, 2\)"),
        (np.ones((3, 1, 4, 4)), {"spacing": "fine"}, "numbers"),
        (
            [np.ones((1, 4, 4)), np.ones((1, 5, 4))],
            {"observed": [np.ones((4, 4))] * 2},
            "subject 1",
        ),
    ],
)
def test_bad_input_is_named(X, options, message):
    with pytest.raises(ValueError, match=message):
        open_subjects(X, **options)
