import chex
import dense
import jax
import numpy as np
import pytest

import imtl_jax as imtl
from imtl_jax.core import passes

KEY = jax.random.key(0)
SHAPE = (20, 2, 10, 8)
kinds = pytest.mark.parametrize("kind", ["modalities", "pixels"])


def mask(kind):
    observed = np.arange(40).reshape(20, 2) % 5 > 0
    if kind == "modalities":
        return observed
    return observed[..., None, None] & (np.random.default_rng(0).random(SHAPE) < 0.8)


def hide(images, observed, value):
    images = images.copy()
    images[~observed] = value
    return images


@kinds
def test_what_is_hidden_has_no_effect_and_is_filled_in(kind):
    images, observed = dense.planted(0, SHAPE, 2, noise=0.01)[1], mask(kind)
    outcomes = []
    for value in (np.nan, 1e30):
        layers = imtl.fit(KEY, hide(images, observed, value), rank=2, observed=observed).layers
        encoded = imtl.encode(layers.bases, hide(images, observed, value), observed=observed)
        outcomes.append((layers, encoded))
    chex.assert_trees_all_equal(*outcomes)
    for layers in outcomes[0]:
        assert dense.relative_error(imtl.reconstruct(layers)[~observed], images[~observed]) < 0.02


@kinds
def test_the_masked_objective_falls_to_a_stationary_point(x64, kind):
    images, observed = dense.planted(0, SHAPE, 2, noise=0.3, dtype=float)[1], mask(kind)
    result = imtl.fit(KEY, images, rank=2, observed=observed, tol=1e-16, max_iter=1000)
    assert result.objective == pytest.approx(dense.objective(result.layers, images, 1, observed))
    assert np.diff(result.history).max() < 1e-9
    slope = jax.grad(lambda x: imtl.objective(x, images, observed=observed))(result.layers)
    assert max(np.abs(g).max() for g in jax.tree.leaves(slope)) < 1e-3


@kinds
def test_an_offset_does_not_turn_the_mask_into_layers(kind):
    images = (1000 + np.random.default_rng(0).normal(size=SHAPE)).astype(np.float32)
    layers = imtl.fit(KEY, images, rank=2, observed=mask(kind)).layers
    assert np.abs(imtl.reconstruct(layers) - 1000).mean() < 1


def test_a_modality_that_nobody_has_changes_nothing():
    images = dense.planted(0, SHAPE, 2, noise=0.1)[1]
    observed = np.tile([True, False], (20, 1))
    masked = imtl.fit(KEY, images, rank=2, observed=observed)
    assert masked.objective == pytest.approx(
        float(imtl.fit(KEY, images[:, :1], rank=2).objective), 1e-3
    )


def padding(shape):
    rows, columns = np.indices(shape[2:])
    n = np.arange(shape[0])[:, None, None, None]
    return np.broadcast_to((rows >= n % 3) & (columns < shape[3] - n % 2), shape)


def test_a_padded_subject_is_encoded_like_its_own_pixels_on_cropped_bases():
    truth, images = dense.planted(0, SHAPE, 2, noise=0.3)
    observed = padding(SHAPE)
    given = {"observed": observed, "penalty": 0.0}  # The penalty normalises whole bases.
    padded = imtl.encode(truth.bases, hide(images, observed, np.nan), **given)
    bases = (truth.bases[0][:, 2:], truth.bases[1][:, :7])
    cropped = imtl.encode(bases, images[5:6, :, 2:, :7], penalty=0.0)
    np.testing.assert_allclose(padded.weights[5], cropped.weights[0], atol=1e-3)
    expected = np.pad(dense.individual_images(cropped)[0], ((2, 0), (0, 1)))
    np.testing.assert_allclose(dense.individual_images(padded)[5], expected, atol=2e-3)


def test_a_padded_fit_is_stationary_with_individual_layers_inside_their_images(x64):
    images, observed = dense.planted(0, SHAPE, 2, noise=0.3, dtype=float)[1], padding(SHAPE)
    result = imtl.fit(KEY, images, rank=2, observed=observed, tol=1e-16, max_iter=1000)
    assert result.converged and np.diff(result.history).max() < 1e-9
    assert not dense.individual_images(result.layers)[~observed[:, 0]].any()
    slope = jax.grad(lambda x: imtl.objective(x, images, observed=observed))(result.layers)
    inside = [
        np.where(s != 0, g, 0)
        for g, s in zip(slope.individual, result.layers.individual, strict=True)
    ]
    assert max(np.abs(g).max() for g in (slope.weights, *slope.bases, *inside)) < 1e-3


@pytest.mark.parametrize("observed", [None, padding(SHAPE) & mask("pixels")])
def test_strips_of_rows_and_blocks_of_subjects_change_nothing(monkeypatch, observed):
    images = dense.planted(0, SHAPE, 2, noise=0.3)[1]
    whole = imtl.fit(KEY, images, rank=2, observed=observed)
    monkeypatch.setattr(passes, "_STRIP_ENTRIES", 1000)
    monkeypatch.setattr(passes, "_BLOCK_ENTRIES", 600)  # Three blocks, of which two overlap.
    fit = jax.jit(lambda x: imtl.fit(KEY, x, rank=2, observed=observed, max_iter=999))
    traced = fit.trace(images)
    assert "f32[3,7," in str(traced.jaxpr)
    pieces = traced.lower().compile()(images)
    np.testing.assert_allclose(pieces.history, whole.history[:-1], rtol=1e-4)
    chex.assert_trees_all_close(pieces.layers, whole.layers, rtol=1e-3, atol=1e-3)
