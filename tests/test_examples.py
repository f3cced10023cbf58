"""The examples that docs/python.md links."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import imtl_jax as imtl

ROOT = Path(__file__).parents[1]


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(name):
        path = ROOT / f"examples/{name}.py"
        text = path.read_text(encoding="utf-8")
        assert len(text.splitlines()) < 40
        assert f"(../examples/{name}.py)" in (ROOT / "docs/python.md").read_text(encoding="utf-8")
        return runpy.run_path(str(path))

    return run


def test_smooth_layers_are_nearer_the_clean_images(run):
    found = run("smooth_layers")
    assert found["errors"]["smooth"] < 0.7 * found["errors"]["free"]
    basis = found["result"].layers.bases[0][0].T
    np.testing.assert_allclose(found["smooth"](basis), basis, atol=1e-5)


def test_a_growing_penalty_ends_with_the_layers_apart(run):
    found = run("penalty_schedule")
    result = found["result"]
    assert result.converged
    assert result.objective == pytest.approx(float(found["objectives"][-1]), rel=1e-4)
    assert found["error"] == pytest.approx(float(result.objective), rel=1e-3)


def test_a_loss_of_ones_own_ends_in_a_saved_model(run):
    found = run("own_loss")
    assert found["losses"][-1] < found["losses"][0] - 0.3
    model, images = imtl.load("own_loss.imtl"), found["images"]
    np.testing.assert_array_equal(model.bases_, found["bases"])
    np.testing.assert_array_equal(model.predict_proba(images), found["model"].predict_proba(images))


def test_a_layer_of_ones_own_is_found_and_differentiated(run):
    found = run("own_layer")
    images, gradient, energy = found["images"], np.asarray(found["gradient"]), found["energy"]
    assert ((np.abs(found["found"]) > 1) == (found["faults"] > 0)).all()
    change = 0.1 * gradient / np.linalg.norm(gradient)
    slope = (energy(images + change) - energy(images - change)) / 2
    assert slope == pytest.approx(np.sum(gradient * change), rel=0.01)
