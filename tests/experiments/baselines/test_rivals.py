"""Each rival learns a problem made for it, and its mathematics agrees with an independent one."""

import numpy as np
import pytest
from scipy.special import expit
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression

from experiments.baselines import base
from experiments.baselines.hocpd import HOCPD, stack
from experiments.baselines.mpca import MPCA
from experiments.baselines.probe import Dinov2Probe
from experiments.baselines.tensor_regression import TensorRegression
from experiments.baselines.vpl import VPL
from third_party import dinov2


def planted(pattern, subjects=40, seed=0):
    """Three sets of unit noise, in which class 1 has the pattern added."""
    rng = np.random.default_rng(seed)
    y = np.arange(subjects) % 2
    noise = rng.normal(size=(3, subjects, *pattern.shape))
    return (noise + np.multiply.outer(y, pattern)).astype(np.float32), y


def rank_one(shape, norm):
    rng = np.random.default_rng(1)
    pattern = np.ones(())
    for side in shape:
        pattern = np.multiply.outer(pattern, rng.choice([-1, 1], side))
    return norm * pattern / np.linalg.norm(pattern)


def accuracy(model, images, y):
    return model.fit(images[0], y, X_val=images[1], y_val=y).score(images[2], y)


def test_vpl_finds_one_telling_pixel():
    pattern = np.zeros((4, 12, 12))
    pattern[2, 3, 7] = 5
    model = VPL()
    assert accuracy(model, *planted(pattern)) >= 0.95
    assert np.abs(model.coef_).argmax() == pattern.argmax()


@pytest.mark.parametrize("shape", [(4, 12, 12), (2, 6, 7, 8)])
def test_tensor_regression_finds_a_faint_low_rank_pattern_that_vpl_misses(shape):
    pattern = rank_one(shape, norm=4)
    images, y = planted(pattern, subjects=80)
    model = TensorRegression()
    assert accuracy(model, images, y) >= max(0.9, accuracy(VPL(), images, y) + 0.15)
    slopes = model.decision_function(np.eye(pattern.size).reshape(-1, *shape))
    assert np.corrcoef(slopes, pattern.ravel())[0, 1] > 0.7


@pytest.mark.parametrize("shape", [(12, 10), (6, 7, 8)])
def test_mpca_finds_a_component_of_one_modality(shape):
    pattern = np.stack([np.zeros(shape), rank_one(shape, norm=8)])
    assert accuracy(MPCA(), *planted(pattern)) >= 0.95


def test_hocpd_finds_a_layer_shared_by_the_modalities():
    assert accuracy(HOCPD(ranks=[3]), *planted(rank_one((4, 12, 12), norm=8))) >= 0.95


def test_stacking_makes_modality_a_mode_unless_there_is_only_one():
    assert stack(np.zeros((5, 3, 6, 7))).shape == (5, 1, 3, 6, 7)
    assert stack(np.zeros((5, 1, 6, 7))).shape == (5, 1, 6, 7)


def test_the_probe_equals_a_logistic_model_of_the_whole_embedding(monkeypatch):
    monkeypatch.setattr(dinov2, "embed", lambda images, _: images.reshape(len(images), -1))
    images, y = planted(rank_one((2, 8, 8), norm=8))
    probe = Dinov2Probe()
    assert accuracy(probe, images, y) >= 0.95
    train, _, test = (probe.scaler_.transform(x.reshape(len(y), -1).astype(float)) for x in images)
    direct = LogisticRegression(
        **probe.head_.get_params() | {"solver": "lbfgs", "tol": 1e-9, "max_iter": 1000}
    ).fit(train, y)
    np.testing.assert_allclose(
        probe.predict_proba(images[2]), direct.predict_proba(test), atol=0.01
    )


def test_the_lasso_path_is_optimal_over_all_features(monkeypatch):
    monkeypatch.setattr(base, "_CANDIDATES", 3)
    rng = np.random.default_rng(0)
    features = rng.normal(size=(40, 200))
    features -= features.mean(0)
    y = (features[:, :3].sum(1) > 0.5).astype(int)
    path = list(base.lasso_path(features, y))
    assert not path[0][0].any()
    assert np.count_nonzero(path[-1][0]) > 6
    largest = np.abs((y - y.mean()) @ features).max()
    for (slopes, intercept), penalty in zip(path, largest * base._PATH, strict=True):
        pull = (y - expit(features @ slopes + intercept)) @ features / penalty
        assert np.abs(pull).max() < 1.05
        np.testing.assert_allclose(pull[slopes != 0], np.sign(slopes[slopes != 0]), atol=0.05)


@pytest.mark.parametrize("model", [VPL(), MPCA(), TensorRegression()], ids=type)
def test_blank_images_give_the_commoner_class(model):
    images, y = np.zeros((12, 2, 4, 4), np.uint8), np.array(["ill", "well", "well"] * 4)
    model = clone(model).fit(images, y, X_val=images, y_val=y)
    assert set(model.predict(images)) == {"well"}
    np.testing.assert_allclose(model.predict_proba(images), [[1 / 3, 2 / 3]] * 12, atol=0.02)


def test_other_shapes_and_one_class_are_refused():
    images, y = planted(np.zeros((2, 4, 6)))
    model = VPL().fit(images[0], y, X_val=images[1], y_val=y)
    with pytest.raises(ValueError, match=r"\(2, 4, 6\), not \(2, 6, 4\)"):
        model.predict(images[2].swapaxes(2, 3))
    with pytest.raises(ValueError, match="two classes"):
        VPL().fit(images[0], 0 * y, X_val=images[1], y_val=y)
