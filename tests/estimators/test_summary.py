import numpy as np
import pytest

from imtl_jax.estimators import summary
from imtl_jax.estimators.summary import PixelSummaryClassifier, PixelSummaryRegressor
from imtl_jax.images.arrays import from_arrays


def pixel_summary(images, observed=None):
    return summary.pixel_summary(from_arrays(images, observed))


def spreads(levels, seed=0):
    """Images whose second modality has the given standard deviations."""
    images = np.random.default_rng(seed).normal(size=(len(levels), 2, 12, 12))
    images[:, 1] *= np.asarray(levels)[:, None, None]
    return images


class Lazy:
    """Images that can be read only a few subjects at a time."""

    def __init__(self, images):
        self._images, self.shape, self.dtype = images, images.shape, images.dtype

    def __getitem__(self, subjects):
        assert subjects.stop - subjects.start <= 4
        return self._images[subjects]


def test_the_summary_of_known_pixels():
    images = np.arange(1001, dtype=">u2").reshape(1, 1, 7, 11, 13)
    expected = [500, np.log((1001**2 - 1) / 12) / 2, 10, 100, 500, 900, 990, 999, 1000]
    np.testing.assert_allclose(pixel_summary(images), [expected])


def test_images_are_read_in_slices():
    images = spreads(np.ones(10))
    expected = pixel_summary(images)
    np.testing.assert_array_equal(pixel_summary(Lazy(images)), expected)


def test_unobserved_pixels_are_ignored():
    images = spreads(np.ones(3))
    observed = np.ones(images.shape, bool)
    observed[:, :, 6:] = False
    damaged = np.where(observed, images, np.nan)
    np.testing.assert_allclose(pixel_summary(damaged, observed), pixel_summary(images[:, :, :6]))
    with pytest.raises(ValueError, match="subject 0"):
        pixel_summary(damaged)


@pytest.mark.parametrize("groups", [None, np.arange(24) // 6])
def test_three_named_classes_with_missing_and_blank_modalities(groups):
    levels, y = np.tile([1, 2, 4], 8), np.tile(["low", "mid", "high"], 8)
    images, observed = spreads(levels), np.ones((24, 2), bool)
    images[0, 0], observed[0, 0], images[1, 0] = np.nan, False, 0
    model = PixelSummaryClassifier().fit(images, y, groups=groups, observed=observed)
    assert model.score(spreads(levels, seed=1), y) >= 0.9
    chances = model.predict_proba(images, observed=observed)
    np.testing.assert_array_equal(model.classes_[chances.argmax(1)], y)


def test_validation_chooses_the_penalty_and_the_unit_changes_nothing():
    y = np.arange(20) % 2
    train, validation = spreads(1 + y), spreads(1 + y, seed=1)

    def fit(unit, y_val):
        return PixelSummaryClassifier().fit(unit * train, y, X_val=unit * validation, y_val=y_val)

    assert fit(1, y).penalty_ < 1 < fit(1, 1 - y).penalty_
    np.testing.assert_allclose(
        fit(1e-6, y).predict_proba(1e-6 * train), fit(1e6, y).predict_proba(1e6 * train), atol=1e-4
    )


@pytest.mark.parametrize("groups", [None, np.arange(30) % 3])
def test_the_regressor_learns_a_spread(groups):
    y = np.linspace(1, 5, 30)
    assert PixelSummaryRegressor().fit(spreads(y), y, groups=groups).score(spreads(y, 1), y) > 0.9


def test_bad_input_is_named():
    images, y = spreads(np.ones(6)), np.arange(6) % 2
    for arguments, message in [
        ({"y": y[:5]}, r"6 subjects, not \(5,\)"),
        ({"y": 0 * y}, "two classes"),
        ({"y": y, "X_val": images}, "both X_val and y_val"),
        ({"y": y, "X_val": images, "y_val": y + 1}, "class 2"),
        ({"y": y, "X_val": images[:, :1], "y_val": y}, r"\(2, 12, 12\).*\(1, 12, 12\)"),
        ({"y": y, "observed": np.ones(6)}, "observed"),
    ]:
        with pytest.raises(ValueError, match=message):
            PixelSummaryClassifier().fit(images, **arguments)
