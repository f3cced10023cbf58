import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from imtl_jax.features import compiling
from imtl_jax.features.descriptors.describe import calibrate, describe


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="the schedule is the CPU compiler's")
def test_the_descriptors_are_the_same_in_much_less_memory():
    layers, images = dense.planted(0, (2, 2, 48, 48), 2, noise=0.3)[:2]
    layers, images = jax.tree.map(np.float32, (layers, images))
    given = (calibrate(images, layers), images, layers)
    usual, frugal = (f.lower(*given).compile() for f in (describe, compiling.frugal(describe)))
    np.testing.assert_allclose(frugal(*given), usual(*given), atol=1e-5)
    before, after = (each.memory_analysis().temp_size_in_bytes for each in (usual, frugal))
    assert after < 0.7 * before


def test_only_large_images_outside_jit_get_it():
    small, large = np.ones((2, 4, 128, 128), np.float32), np.ones((1, 4, 128, 129), np.float32)
    assert compiling.suited_to(small, jnp.sum) is jnp.sum
    assert compiling.suited_to(large, jnp.sum) is compiling.frugal(jnp.sum)
    assert jax.jit(lambda x: compiling.suited_to(x, jnp.sum)(x))(large) == large.size


def test_an_option_that_xla_lacks_is_left_out(monkeypatch):
    monkeypatch.setattr(compiling, "_FRUGAL", {"xla_cpu_no_such_option": True})
    assert compiling.frugal(lambda x: x + 1)(1.0) == 2


def test_a_model_gives_the_same_on_either_schedule(classifier, study, monkeypatch):
    images = study[2][:3]
    expected = classifier.transform(images), classifier.evidence(images)
    monkeypatch.setattr(compiling, "_SMALL_BYTES", 0)
    np.testing.assert_allclose(classifier.transform(images), expected[0], atol=1e-5)
    assert dense.relative_error(classifier.evidence(images), expected[1]) < 1e-5
