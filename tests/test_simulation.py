"""The simulators' distributions, against the paper's Section 5."""

import numpy as np
import pytest
from scipy import stats

import imtl_jax as imtl

READINGS = pytest.mark.parametrize("literal", [False, True])


@READINGS
def test_labels_and_spots(literal):
    images, labels, spots = imtl.simulate(0, 4000, size=12, literal=literal)
    assert stats.binomtest(labels.sum(), len(labels), 0.4).pvalue > 0.001
    for label, mean in [(0, 5), (1, 25)]:  # A Poisson count's variance is its mean.
        counts = spots[labels == label].sum(axis=(1, 2))
        assert counts.mean() == pytest.approx(mean, abs=4 * np.sqrt(mean / len(counts)))
        assert counts.var() == pytest.approx(mean, rel=0.12)
    assert stats.chisquare(spots.sum(axis=0).ravel()).pvalue > 0.001
    without = imtl.simulate(0, 4000, size=12, spot_height=0, literal=literal).images
    np.testing.assert_allclose(images - without, np.stack([2 * spots] * 4, axis=1), atol=1e-5)


@READINGS
def test_the_noise_is_shared_by_the_modalities_only_if_literal(literal):
    images = imtl.simulate(0, 400, size=32, spot_height=0, literal=literal).images.astype(float)
    pixels = images.reshape(400, 4, -1)
    levels = pixels[:, 1].mean(axis=1, keepdims=True)
    noise = (pixels[:, 1] - levels).ravel()
    assert stats.kstest(levels.ravel(), stats.norm(0, 0.1).cdf).pvalue > 0.001
    assert stats.kstest(noise, stats.norm(0, 0.2).cdf).pvalue > 0.001
    assert pixels[:, 0].var() == pytest.approx(0.1**2 + 0.2**2, rel=0.01)
    for other in (0, 2, 3):
        assert np.mean(pixels[:, other].ravel() * noise) == pytest.approx(0.04 * literal, abs=0.001)


@pytest.mark.parametrize(("literal", "products"), [(False, [1, 0.25]), (True, [0.5, 0.5])])
def test_the_low_rank_backgrounds_have_the_factors_variances(literal, products):
    draws = (
        imtl.simulate(seed, 20, size=32, spot_height=0, literal=literal) for seed in range(100)
    )
    power = np.mean([np.square(draw.images[:, 2:]).mean(axis=(0, 2, 3)) for draw in draws], axis=0)
    np.testing.assert_allclose(power - 0.2**2, 5 * 0.1**2 * np.array(products), rtol=0.07)


@pytest.mark.parametrize(
    ("simulator", "options", "ranks", "together"),
    [
        (imtl.simulate, {}, [0, 1, 5, 5], 11),
        (imtl.simulate, {"literal": True}, [0, 1, 5, 5], 11),
        (imtl.simulate_hidden_signal, {}, [3, 3, 3, 3], 12),
    ],
)
def test_the_ranks_over_subjects(simulator, options, ranks, together):
    images = simulator(0, 200, size=48, spot_height=0, **options).images

    def rank(x):
        values = np.linalg.svd(x.reshape(len(x), -1), compute_uv=False)
        return np.sum(values > 1.7 * np.median(values))

    assert [rank(images[:, m]) for m in range(4)] == ranks
    assert rank(images) == together


def test_a_seed_gives_the_draw_that_it_gave_in_release_1():
    for simulator, expected in [
        (imtl.simulate, [0.233352, 0.355697, -0.121596, 0.028807]),
        (imtl.simulate_hidden_signal, [0.04746, -0.042072, -0.188809, 1.808241]),
    ]:
        np.testing.assert_allclose(simulator(0, 3, size=8).images[2, :, 7, 7], expected, atol=1e-5)
