"""The tiled pyramid, against whole images filtered by SciPy."""

import jax
import numpy as np
import pytest
from scipy import ndimage

from imtl_jax.features.descriptors import summary, tiles


def dense_pyramid(image, seen, levels):
    """Each level's sharp map, smooth map with a margin of 1, and weights."""
    order = image.ndim - 1
    total, weight = image * seen, seen * np.ones(image.shape)
    for _ in range(levels):
        both = np.pad(np.stack([total, weight]), [(0, 0)] * 2 + [(1, 1)] * order)
        for axis in range(-order, 0):
            both = ndimage.correlate1d(both, np.array([1, 4, 6, 4, 1]) / 16, axis, mode="constant")
        smooth = both[0] / both[1].clip(1e-30)
        yield total / weight.clip(1e-30), smooth, weight
        both = np.stack([weight * smooth[:, *[slice(1, -1)] * order], weight])
        both = np.pad(both, [(0, 0)] * 2 + [(0, size % 2) for size in weight.shape[1:]])
        for axis in range(2, both.ndim):
            both = both.reshape(*both.shape[:axis], -1, 2, *both.shape[axis + 1 :]).mean(axis + 1)
        total, weight = both


@pytest.mark.parametrize("shape", [(2, 141, 150), (1, 3, 61, 70)])
def test_tiles_give_the_means_and_maxima_of_whole_images(shape):
    rng, levels, order = np.random.default_rng(0), 4, len(shape) - 1
    seen = rng.random(shape) < 0.8
    seen[..., : shape[-1] // 2] = False  # Whole tiles are skipped.
    image = (rng.standard_normal(shape) * seen).astype(np.float32)
    plan = tiles.plan_tiles(shape[1:], shape[0], levels)
    assert (plan.counts[0] > 1).sum() == 2
    mix = np.eye(shape[0], dtype=np.float32)
    found = jax.jit(lambda x, s: summary.summarise(plan, x, s, mix, None).own)(image, seen)

    axes, inner = tuple(range(1, order + 1)), (slice(None), *[slice(1, -1)] * order)
    centred = image - image.mean(axes, keepdims=True, where=seen)
    for level, (sharp, margined, weight) in enumerate(dense_pyramid(centred, seen, levels)):
        smooth = margined[inner]
        maps = {
            "level 3": smooth**3,
            "amount": np.abs(sharp - smooth),
            "slope": sum(np.gradient(margined, axis=a)[inner] ** 2 for a in axes),
        }
        for name, values in maps.items():
            mean = np.average(values, axes, weight)
            np.testing.assert_allclose(found[name][level], mean, 1e-3, 1e-7, err_msg=name)
        darkest = np.max(-smooth, axes, where=weight > 0, initial=0)
        np.testing.assert_allclose(found["dark"][level], darkest, atol=1e-6)


@pytest.mark.parametrize("shape", [(1024, 1024), (360, 200), (33, 700), (128,) * 3, (9, 90, 70)])
def test_no_level_of_the_atlas_lies_in_anothers_halo(shape):
    plan = tiles.plan_tiles(shape, 2, 6)
    owner, tile = np.full(plan.atlas, -1, np.int8), np.array(plan.tile)
    for level, corner in zip(plan.level, plan.source, strict=True):
        owner[*map(slice, corner + 3, corner + 3 + tile)] = level
    for level, corner in zip(plan.level, plan.target, strict=True):
        owner[*map(slice, corner, corner + tile // 2)] = level + 1
    for level, corner in zip(plan.level, plan.source, strict=True):
        window = owner[*map(slice, corner, corner + tile + 6)]
        assert window.shape == (*tile + 6,) and {*np.unique(window)} <= {-1, level}
    if shape == (1024, 1024):
        assert owner.size < 1.7 * 1024**2


def test_the_curvatures_of_a_quadratic_are_its_hessians_eigenvalues():
    plan, hessian = tiles.plan_tiles((8, 8), 1, 2), np.array([[-0.3, 0.1], [0.1, 0.05]])
    place = np.indices((plan.row[0] + 3, plan.row[1]))
    image = np.einsum("i...,ij,j...->...", place, hessian, place).reshape(1, -1) / 2
    local = summary._Local(plan, image, image)
    low, high = np.linalg.eigvalsh(hessian)
    assert local.bulge[0, 0] == pytest.approx(-(low + high) / 2, abs=1e-5)
    assert local.stretch[0, 0] == pytest.approx(((high - low) / 2) ** 2, abs=1e-5)
    assert local.slope[0, 0] == pytest.approx(np.sum(hessian.sum(1) ** 2), abs=1e-5)
