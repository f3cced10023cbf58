import jax
import numpy as np
import pytest

from experiments.baselines import cnn
from experiments.baselines.cnn import CNN, Architecture


@pytest.mark.parametrize("sides", [(8, 7), (5, 6, 4)])
def test_the_convolution_equals_that_of_lax(sides):
    rng = np.random.default_rng(0)
    maps = rng.standard_normal((2, *sides, 3), np.float32)
    kernel = rng.standard_normal((*[3] * len(sides), 3, 4), np.float32)
    space = "XYZ"[: len(sides)]
    layout = (f"N{space}C", f"{space}IO", f"N{space}C")
    expected = jax.lax.conv_general_dilated(
        maps, kernel, [2] * len(sides), "SAME", dimension_numbers=layout, precision="highest"
    )
    np.testing.assert_allclose(jax.jit(cnn._convolve)(maps, kernel), expected, atol=1e-4)


def spots(shape, places):
    """Three sets of 30 in which class 1 has one bright pixel, at one of `places`."""
    rng = np.random.default_rng(0)
    images, y = rng.normal(size=(3, 30, *shape)), np.arange(30) % 2
    for part in images:
        for subject in part[1::2]:
            subject.reshape(shape[0], -1)[:, rng.choice(places)] += 8
    return images, y


def test_tuning_picks_global_pooling_for_a_spot_anywhere():
    images, y = spots((4, 12, 12), places=144)
    candidates = [Architecture(1, 8, "local"), Architecture(1, 8, "max")]
    model = CNN(candidates, learning_rates=[1e-6, 0.03], rounds=[30, 80])
    assert model.fit(images[0], y, X_val=images[1], y_val=y).score(images[2], y) >= 0.95
    assert (model.architecture_.pooling, model.learning_rate_) == ("max", 0.03)
    one_by_one = [model.decision_function(subject[None])[0] for subject in images[2]]
    np.testing.assert_allclose(one_by_one, model.decision_function(images[2]), atol=1e-4)


def test_it_learns_volumes():
    images, y = spots((2, 6, 6, 6), places=216)
    model = CNN([Architecture(1, 8, "max")], learning_rates=[0.03], rounds=[150])
    assert model.fit(images[0], y, X_val=images[1], y_val=y).score(images[2], y) >= 0.9
