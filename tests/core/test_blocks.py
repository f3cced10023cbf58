"""Each block against dense least squares, or against the objective's own gradient."""

import dense
import jax
import numpy as np
import pytest

import imtl_jax as imtl
from imtl_jax import blocks
from imtl_jax.core import updates
from imtl_jax.core.layers import FEW, basis_images, population
from imtl_jax.core.subjects import pool, prepare, project

pytestmark = pytest.mark.usefixtures("x64")
cases = pytest.mark.parametrize(
    ("shape", "masked"), [((5, 2, 4, 6), False), ((5, 2, 3, 4, 2), False), ((5, 2, 4, 6), True)]
)


def problem(shape, masked):
    images = np.random.default_rng(1).normal(size=shape)
    observed = np.arange(10).reshape(5, 2) % 3 > 0 if masked else None
    return dense.random_layers(0, shape, 3), images, observed, prepare(images, observed)


def argmin(layers, block, *loss):
    """Minimises over the entries `block(layers)`, in which the residuals must be affine."""
    layers = jax.tree.map(np.array, layers)
    entries = block(layers)
    entries[...] = 0
    origin, columns = dense.residuals(layers, *loss), []
    for index in np.ndindex(entries.shape):
        entries[index] = 1
        columns.append(dense.residuals(layers, *loss) - origin)
        entries[index] = 0
    entries[...] = np.linalg.lstsq(np.array(columns).T, -origin)[0].reshape(entries.shape)
    return layers


@cases
def test_objective_and_reconstruction(shape, masked):
    layers, images, observed, _ = problem(shape, masked)
    np.testing.assert_allclose(imtl.reconstruct(layers), dense.reconstruct(layers), atol=1e-12)
    actual = imtl.objective(layers, images, penalty=2.5, observed=observed)
    assert actual == pytest.approx(dense.objective(layers, images, 2.5, observed), rel=1e-12)


def test_objective_in_strips_with_a_pixel_mask():
    shape = (3, 2, 1009, 700)  # A prime number of rows, and too many pixels for one strip.
    rng, layers = np.random.default_rng(0), dense.random_layers(0, shape, 1)
    images, observed = rng.normal(size=shape), rng.random(shape) < 0.7
    expected = dense.objective(layers, images, 1.0, observed)
    assert imtl.objective(layers, images, observed=observed) == pytest.approx(expected, rel=1e-11)


@cases
def test_weights_are_the_argmin(shape, masked):
    layers, images, observed, subjects = problem(shape, masked)
    projected = project(subjects.images, basis_images(layers.bases))
    target = updates.weights_target(layers, projected, subjects.present)
    normal = updates.weights_normal(layers.bases, subjects.present)
    new, gains = updates.update_weights(layers, target, normal)
    loss = (images, 1.0, observed)
    np.testing.assert_allclose(new.weights, argmin(layers, lambda x: x.weights, *loss).weights)
    assert gains.sum() == pytest.approx(
        dense.objective(layers, *loss) - dense.objective(new, *loss)
    )


@cases
@pytest.mark.parametrize("penalty", [0.0, 3.0, 1e4])
def test_each_subject_takes_the_argmin_of_its_best_mode(shape, masked, penalty):
    layers, images, observed, subjects = problem(shape, masked)
    loss, modes = (images, penalty, observed), range(len(shape) - 2)
    step = jax.jit(updates.update_individual)
    new, gains, _ = step(layers, subjects.total, subjects.present, np.float64(penalty))
    for n in range(len(images)):
        options = [argmin(layers, lambda x, d=d, n=n: x.individual[d][n], *loss) for d in modes]
        best = min(options, key=lambda option: dense.objective(option, *loss))
        for d in modes:
            np.testing.assert_allclose(new.individual[d][n], best.individual[d][n], atol=1e-5)
        expected = dense.objective(layers, *loss) - dense.objective(best, *loss)
        assert gains[n] == pytest.approx(expected, rel=1e-6)


def basis_step(layers, subjects, penalty, damping):
    pooled = pool(subjects.images, layers.weights)
    step = jax.jit(updates.update_bases)
    update, damping, forgone = step(layers, pooled, subjects.present, np.float64(penalty), damping)
    return update.layers, damping, update.gain.sum(), forgone


@cases
def test_each_modality_takes_the_argmin_of_its_best_mode(shape, masked):
    layers, images, observed, subjects = problem(shape, masked)
    loss, modes = (images, 0.0, observed), range(len(shape) - 2)
    new, *_ = basis_step(layers, subjects, 0.0, np.ones((2, len(modes))))
    for m in range(2):
        options = [argmin(layers, lambda x, d=d, m=m: x.bases[d][m], *loss) for d in modes]
        best = min(options, key=lambda option: dense.objective(option, *loss))
        for d in modes:
            np.testing.assert_allclose(new.bases[d][m], best.bases[d][m], atol=1e-8)


@cases
@pytest.mark.parametrize("penalty", [1.0, 100.0])
def test_penalised_basis_steps_gain_what_they_claim_and_reach_stationarity(shape, masked, penalty):
    layers, images, observed, subjects = problem(shape, masked)
    loss, damping = (images, penalty, observed), np.full((2, len(shape) - 2), 1e-3)

    def slope(layers):
        def at(bases):
            given = layers._replace(bases=bases)
            return imtl.objective(given, images, penalty=penalty, observed=observed)

        return max(np.abs(g).max() for g in jax.grad(at)(layers.bases))

    first = slope(layers)
    for count in range(3000):
        new, damping, gain, _ = basis_step(layers, subjects, penalty, damping)
        if count < 10:
            fall = dense.objective(layers, *loss) - dense.objective(new, *loss)
            assert gain >= 0
            assert gain == pytest.approx(fall, abs=1e-8)
        layers = new
    assert slope(layers) < 1e-3 * first


def test_the_public_blocks_are_the_argmins_and_gain_what_they_claim():
    layers, images, observed, _ = problem((5, 2, 4, 6), True)

    def check(new, gains, penalty, expected):
        before, after = (dense.objective(x, images, penalty, observed) for x in (layers, new))
        assert gains.sum() == pytest.approx(before - after)
        if expected is not None:
            best = argmin(layers, expected, images, penalty, observed)
            np.testing.assert_allclose(expected(new), expected(best), atol=1e-5)

    value, gains = blocks.weights_block(layers, images, observed=observed)
    check(layers._replace(weights=value), gains, 1.0, lambda x: x.weights)
    value, gains = blocks.individual_block(layers, images, 1, penalty=2.0, observed=observed)
    new = layers._replace(individual=(layers.individual[0], value))
    check(new, gains, 2.0, lambda x: x.individual[1])
    steps = [blocks.basis_block(layers, images, d, penalty=0.0, observed=observed) for d in (0, 1)]
    new = layers._replace(bases=(steps[0].value, layers.bases[1]))
    check(new, steps[0].gain, 0.0, lambda x: x.bases[0])
    bases, gains = blocks.best_block(layers.bases, steps)
    np.testing.assert_array_equal(gains, np.maximum(steps[0].gain, steps[1].gain))
    check(layers._replace(bases=bases), gains, 0.0, None)


def test_the_public_blocks_check_shapes():
    layers, images, _, _ = problem((5, 2, 4, 6), False)
    with pytest.raises(AssertionError, match="assert_shape"):
        blocks.weights_block(layers, images.swapaxes(2, 3))
    with pytest.raises(AssertionError, match="assert_scalar_in"):
        blocks.individual_block(layers, images, 2)
    with pytest.raises(AssertionError, match="assert_trees_all_equal_shapes"):
        blocks.best_block(
            layers.bases, [blocks.Candidate(b, np.ones(2)) for b in layers.bases[::-1]]
        )


@pytest.mark.parametrize("count", [131, 260])  # Whole, as it is prime; and in blocks.
def test_pooling_and_projecting_many_subjects(count):
    rng = np.random.default_rng(0)
    images, weights = rng.normal(size=(count, 2, 3, 2)), rng.normal(size=(count, 3))
    pooled = jax.jit(pool)(images, weights)
    np.testing.assert_allclose(pooled, np.tensordot(weights.T, images, 1))
    expected = np.einsum("nmij,rmij->nr", images, pooled)
    np.testing.assert_allclose(jax.jit(project)(images, pooled), expected)


@pytest.mark.parametrize("shape", [(FEW, 2, 3, 4, 2), (FEW + 1, 2, 12, 5), (FEW + 1, 2, 5, 12)])
def test_few_or_tall_images_take_shortcuts_to_the_same_sums(shape):
    layers, images = dense.random_layers(0, shape, 3), np.random.default_rng(1).normal(size=shape)
    patterns = dense.basis_images(layers).swapaxes(0, 1)
    expected = images.reshape(len(images), -1) @ patterns.reshape(3, -1).T
    np.testing.assert_allclose(jax.jit(project)(images, layers.bases), expected)
    np.testing.assert_allclose(
        jax.jit(population)(layers), np.tensordot(layers.weights, patterns, 1)
    )
