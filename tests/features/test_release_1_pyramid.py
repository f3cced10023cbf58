import jax
import numpy as np
import pytest
from scipy import ndimage

from imtl_jax.compat.descriptors_1 import pyramid


@pytest.mark.parametrize(("shape", "step"), [((2, 300, 7), 1), ((1, 3, 1, 9), 2)])
def test_blur_is_the_mirrored_spline_filter(shape, step):
    maps = expected = np.random.default_rng(0).standard_normal(shape, np.float32)
    kernel = np.zeros(4 * step + 1)
    kernel[::step] = np.array([1, 4, 6, 4, 1]) / 16
    for axis in range(1, len(shape)):
        expected = ndimage.correlate1d(expected, kernel, axis, mode="reflect")
    blurred = jax.jit(pyramid.blur, static_argnums=1)(maps, step)
    np.testing.assert_allclose(blurred, expected, atol=1e-5)


def test_derivatives_of_a_quadratic_are_its_hessians_eigenvalues():
    hessian = np.array([[-0.3, 0.1], [0.1, 0.05]])
    place = np.indices((11, 11)) - np.array([4, 5])[:, None, None]
    image = np.einsum("i...,ij,j...->...", place, hessian, place)[None].astype(np.float32) / 2
    maps, _ = jax.jit(pyramid.build)(image, np.ones_like(image))
    low, high = np.linalg.eigvalsh(hessian)
    middle = 5 * 11 + 5  # of the first level, one pixel from the stationary point
    assert maps.bulge[0, middle] == pytest.approx(-(low + high) / 2, abs=1e-5)
    assert maps.stretch[0, middle] == pytest.approx(((high - low) / 2) ** 2, abs=1e-5)
    assert maps.slope[0, middle] == pytest.approx(np.sum(hessian[0] ** 2), abs=1e-5)


@pytest.mark.parametrize("channels", [1, 3])
def test_a_region_pools_each_level_over_its_own_samples(channels):
    rng = np.random.default_rng(1)
    maps = rng.standard_normal((2, 3, 30), np.float32)
    seen = rng.random((channels, 30)) < 0.6
    region = pyramid.Region(tuple(np.split(seen.astype(np.float32), [20], 1)))
    mean, highest = jax.jit(lambda r: (r.mean(maps), r.highest(maps)))(region)
    parts = np.split(np.where(seen, maps, np.nan), [20], -1)
    np.testing.assert_allclose(mean, np.stack([np.nanmean(p, -1) for p in parts], 1), atol=1e-6)
    np.testing.assert_allclose(highest, np.stack([np.nanmax(p, -1) for p in parts], 1))


def test_holes_take_the_value_of_their_surroundings():
    image = np.repeat([[1.0, 5.0]], 20, 1).repeat(20, 0)[None].astype(np.float32)
    seen = np.ones(image.shape, bool)
    seen[0, 8:11, 5:8] = seen[0, 3, 33] = False
    filled = jax.jit(pyramid.fill_holes)(np.where(seen, image, np.nan), seen)
    np.testing.assert_allclose(filled, image, atol=0.01)
