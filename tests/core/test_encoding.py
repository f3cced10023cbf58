import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import imtl_jax as imtl
from imtl_jax.core.encoding import encode_subjects

SHAPE = (6, 2, 7, 5)


def test_planted_subjects_are_recovered_in_any_batch():
    truth, images = dense.planted(0, SHAPE, 2)
    together = imtl.encode(truth.bases, images)
    np.testing.assert_allclose(together.weights, truth.weights, atol=1e-4)
    np.testing.assert_allclose(
        dense.individual_images(together), dense.individual_images(truth), atol=1e-3
    )

    images += np.random.default_rng(0).normal(size=SHAPE).astype(np.float32)

    def features(x):
        return imtl.paper_features(imtl.encode(truth.bases, x))

    np.testing.assert_allclose(features(images[::-1])[::-1], features(images), atol=1e-4)
    np.testing.assert_allclose(
        jax.vmap(features)(images[:, None])[:, 0], features(images), atol=1e-4
    )
    np.testing.assert_allclose(features(images[2:3])[0], features(images)[2], atol=1e-4)


def test_the_papers_features_are_w_mu_and_signed_unit_factors():
    truth, images = dense.planted(0, SHAPE, 2)
    features = np.asarray(imtl.paper_features(imtl.encode(truth.bases, images)))
    weights, size, first, second = np.split(features, [2, 3, 10], axis=1)
    own = dense.individual_images(truth)
    np.testing.assert_allclose(weights, truth.weights, atol=1e-4)
    np.testing.assert_allclose(size[:, 0], np.linalg.norm(own, axis=(1, 2)), rtol=1e-4)
    np.testing.assert_allclose(np.einsum("no,ni,nj->nij", size, first, second), own, atol=1e-3)
    assert (second.max(axis=1) > -0.99 * second.min(axis=1)).all()


def test_jax_arrays_may_be_closed_over_under_jit():
    truth, images = dense.planted(0, SHAPE, 2)
    images, given = jnp.asarray(images), {"observed": jnp.ones((6, 2)), "penalty": jnp.float32(1)}
    layers = jax.jit(lambda bases: imtl.encode(bases, images, **given))(truth.bases)
    np.testing.assert_allclose(layers.weights, truth.weights, atol=1e-4)


def test_another_shape_is_refused_with_both_shapes():
    with pytest.raises(ValueError, match=r"\(2, 7, 5\).*\(2, 5, 7\)"):
        imtl.encode(dense.random_layers(0, SHAPE, 2).bases, np.zeros((1, 2, 5, 7)))


@pytest.mark.parametrize(
    ("shape", "mask", "individual"),
    [
        (SHAPE, None, True),
        (SHAPE, None, False),
        ((6, 1, 5, 4, 3), None, True),
        (SHAPE, (6, 2), True),
        (SHAPE, SHAPE, True),
    ],
)
def test_gradients_match_finite_differences(x64, shape, mask, individual):
    rng = np.random.default_rng(0)
    truth = dense.random_layers(0, shape, 2)
    images = dense.reconstruct(truth) + rng.normal(0, 0.3, shape)
    observed = mask and np.arange(np.prod(mask)).reshape(mask) % 9 != 3
    if mask == shape:
        observed[::2, :, :2] = False  # Padding, besides the gaps.
    if mask:
        images[~observed] = np.nan
    mix = rng.normal(size=(6, 3 + sum(shape[2:])))

    @jax.jit
    def loss(bases, images, penalty):
        layers = imtl.encode(
            bases, images, penalty=penalty, observed=observed, individual=individual
        )
        return jnp.sum(mix * imtl.paper_features(layers))

    point = [truth.bases, images, np.float64(2)]
    for k, gradient in enumerate(jax.jit(jax.grad(loss, (0, 1, 2)))(*point)):
        way = jax.tree.map(lambda x: rng.normal(size=x.shape), point[k])

        def moved(step, k=k, way=way):
            shifted = jax.tree.map(lambda x, v: x + step * v, point[k], way)
            return float(loss(*point[:k], shifted, *point[k + 1 :]))

        slope = sum(map(np.vdot, jax.tree.leaves(gradient), jax.tree.leaves(way)))
        assert slope == pytest.approx((moved(1e-5) - moved(-1e-5)) / 2e-5, rel=1e-4, abs=1e-8)


def gradient(max_iter=1000):
    def loss(bases, images):
        return jnp.sum(jnp.sin(imtl.paper_features(imtl.encode(bases, images, max_iter=max_iter))))

    return jax.jit(jax.grad(loss, (0, 1)))


def test_gradients_are_finite_for_blank_and_tied_subjects():
    bases = (np.eye(7, 2, dtype="f")[None].repeat(2, 0), np.eye(5, 2, dtype="f")[None].repeat(2, 0))
    images = np.zeros(SHAPE, np.float32)
    images[1, :, 3, 3] = images[1, :, 4, 4] = 1  # Two equal singular values.
    images[2, :, 0, 0] = 1  # Nothing but a shared layer.
    gradients = gradient()(bases, images)
    assert all(np.isfinite(g).all() for g in jax.tree.leaves(gradients))
    assert gradients[1][0, 0, 0, 0] == pytest.approx(0.5, rel=1e-3)  # The blank one's weight.


def test_gradients_follow_the_pixels_unit():
    truth, images = dense.planted(0, SHAPE, 2, noise=0.3)
    slope = jax.jit(jax.grad(lambda x: jnp.sum(imtl.encode(truth.bases, x).weights ** 2)))
    for unit in (1e-11, 1e11):
        assert dense.relative_error(slope(images * unit) / unit, slope(images)) < 1e-2


def test_the_gradients_memory_does_not_grow_with_iterations():
    truth, images = dense.planted(0, SHAPE, 2)
    programs = (gradient(n).lower(truth.bases, images).compile() for n in (10, 100_000))
    few, many = (program.memory_analysis().temp_size_in_bytes for program in programs)
    assert many == few


@pytest.mark.parametrize("individual", [False, True])
@pytest.mark.parametrize("gap", [0, 1e-3, 1e-2])
def test_rounding_on_nearly_equal_bases_counts_as_converged(gap, individual):
    truth, images = dense.planted(0, SHAPE, 2, noise=0.3)
    bases = [np.stack([b[..., 0], b[..., 0] + gap * b[..., 1]], -1) for b in truth.bases]
    found = imtl.encode_with_status(bases, images + 3, individual=individual)
    assert found.converged.all() and found.steps.max() < 100


def test_an_encoding_that_has_not_converged_says_so():
    truth, images = dense.planted(0, SHAPE, 2, noise=0.3)
    images[0] = 0
    with pytest.warns(RuntimeWarning, match="5 of 6 subjects.*max_iter=2 .*subject 1"):
        imtl.encode(truth.bases, images, max_iter=2)
    short, full = (imtl.encode_with_status(truth.bases, images, max_iter=n) for n in (2, 1000))
    assert short.converged.tolist() == [True] + [False] * 5
    assert short.steps.tolist() == [1] + [2] * 5
    assert full.converged.all() and (full.steps[1:] > 2).all()
    assert not imtl.encode_with_status(truth.bases, images, penalty=1e35).converged[1:].any()


def test_sweeps_end_where_mbi_steps_do():
    bases = tuple(basis.astype("f") for basis in dense.random_layers(0, SHAPE, 2).bases)
    images = np.random.default_rng(0).normal(size=SHAPE).astype("f")
    scalars = np.float32(1), np.float32(0), np.int32(5000)
    expected = dense.reconstruct(encode_subjects(bases, images, None, *scalars, individual=True))
    assert dense.relative_error(imtl.reconstruct(imtl.encode(bases, images)), expected) < 1e-3
