import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import nnls

import imtl_jax as imtl
from imtl_jax.core.canonical import canonical

KEY = jax.random.key(0)
SHAPE = (20, 2, 10, 8)


def planted(seed, shape=SHAPE, noise=0.0):
    """Layers of which about half the entries are zero, and their images."""
    layers = jax.tree.map(lambda x: np.maximum(x + 0.3, 0), dense.random_layers(seed, shape, 2))
    return layers, dense.reconstruct(layers) + np.random.default_rng(seed).normal(0, noise, shape)


def least(layers):
    return min(np.min(x) for x in jax.tree.leaves(layers))


def boxed(factor):
    """Neither a cone nor symmetric, so no sign or scale may be changed blindly."""
    return jnp.clip(factor, -0.9, 0.3)


def test_planted_nonnegative_layers_come_back():
    errors = []
    for truth, images in (planted(seed, noise=0.01) for seed in range(7)):
        result = imtl.fit(KEY, images, rank=2, penalty=0.0, constraint="nonnegative")
        assert result.converged and least(result.layers) >= 0
        own = dense.individual_images(result.layers)
        errors.append(dense.relative_error(own, dense.individual_images(truth)))
    assert np.median(errors) < 0.02  # These layers overlap, so some starts end in local minima.


def test_a_nonnegative_fit_falls_to_a_point_that_meets_the_kkt_conditions(x64):
    images = planted(0, noise=0.5)[1]
    result = imtl.fit(KEY, images, rank=2, constraint="nonnegative", tol=1e-18)
    assert result.converged and np.diff(result.history).max() < 1e-9
    assert result.objective == pytest.approx(dense.objective(result.layers, images))
    slopes = jax.grad(lambda layers: imtl.objective(layers, images))(result.layers)
    values, slopes = (
        np.concatenate(list(map(np.ravel, jax.tree.leaves(x)))) for x in (result.layers, slopes)
    )
    assert values.min() == 0 and slopes.max() > 1  # So the constraint binds.
    assert slopes.min() > -1e-4 and np.abs(slopes[values > 0]).max() < 1e-4


def test_nonnegative_weights_are_those_of_nnls():
    bases = planted(0)[0].bases
    images = np.random.default_rng(0).normal(size=SHAPE)
    layers = imtl.encode(bases, images, individual=False, constraint="nonnegative")
    design = dense.basis_images(layers).swapaxes(0, 1).reshape(2, -1).T
    expected = np.array([nnls(design, image.ravel())[0] for image in images])
    assert 0.2 < (expected == 0).mean() < 0.8
    np.testing.assert_allclose(layers.weights, expected, atol=1e-5)


def test_a_projection_holds_and_the_objective_falls_at_every_step():
    images = dense.planted(0, SHAPE, 2, noise=0.3)[1]
    state = imtl.begin(KEY, images, rank=2, constraint=boxed)
    objectives = [dense.objective(state.layers, images)]
    for _ in range(8):
        state = imtl.step(state, images)
        objectives.append(dense.objective(state.layers, images))
        assert state.objective == pytest.approx(objectives[-1], rel=1e-4)
    assert (np.diff(objectives) < 0).all() and objectives[-1] < 0.8 * objectives[0]
    result = imtl.finish(state, images)
    assert dense.objective(result.layers, images) == pytest.approx(objectives[-1], rel=1e-4)
    for layers in (result.layers, imtl.encode(result.layers.bases, images, constraint=boxed)):
        for factor in (*layers.bases, *layers.individual):
            np.testing.assert_allclose(boxed(factor), factor, atol=1e-5)
    assert result.layers.weights.min() < 0 and result.layers.individual[0].max() > 0.29


def test_the_canonical_form_keeps_as_much_as_a_constraint_allows():
    layers = jax.tree.map(lambda x: -np.abs(x).astype("f"), dense.random_layers(0, SHAPE, 2))
    form = jax.jit(canonical, static_argnums=1)(layers, lambda x: jnp.minimum(x, 0))
    assert dense.relative_error(dense.reconstruct(form), dense.reconstruct(layers)) < 1e-5
    assert max(x.max() for x in (*form.bases, *form.individual)) < 0
    np.testing.assert_allclose(np.linalg.norm(form.bases[1], axis=1), 1, rtol=1e-5)


def test_gradients_through_a_nonnegative_encoding_match_finite_differences(x64):
    shape, rng = (6, 2, 7, 5), np.random.default_rng(0)
    truth, images = planted(1, shape, noise=0.5)
    mix = rng.normal(size=(6, 15))

    def loss(bases, images):
        layers = imtl.encode(bases, images, constraint="nonnegative")
        return jnp.sum(mix * imtl.paper_features(layers)), layers

    both = jax.jit(jax.value_and_grad(loss, (0, 1), has_aux=True))
    point = (truth.bases, images)
    (_, layers), gradient = both(*point)
    assert (layers.weights == 0).any() and (layers.individual[0] == 0).any()
    way = jax.tree.map(lambda x: rng.normal(size=x.shape), point)
    up, down = (
        float(both(*jax.tree.map(lambda x, v, h=h: x + h * v, point, way))[0][0])
        for h in (1e-5, -1e-5)
    )
    slope = sum(map(np.vdot, jax.tree.leaves(gradient), jax.tree.leaves(way)))
    assert slope == pytest.approx((up - down) / 2e-5, rel=1e-4)


def test_gradients_through_a_projection_are_refused():
    truth, images = dense.planted(0, SHAPE, 2)
    slope = jax.grad(lambda x: imtl.encode(truth.bases, x, constraint=boxed).weights.sum())
    with pytest.raises(NotImplementedError, match="projection of your own"):
        jax.eval_shape(slope, images)


@pytest.mark.parametrize(
    ("constraint", "message"),
    [("positive", "must be None, 'nonnegative' or"), (jnp.sum, r"keep a factor's shape \(10,\)")],
)
def test_bad_constraints(constraint, message):
    with pytest.raises(ValueError, match=message):
        imtl.fit(KEY, np.ones(SHAPE), constraint=constraint)
