"""The backbone as a family, on a tiny network whose patches are two pixels wide."""

import pickle

import dense
import jax
import numpy as np
import pytest
import tiny_backbone

import imtl_jax as imtl
from imtl_jax.features.backbone import pictures
from imtl_jax.features.backbone.pooling import POOLS
from imtl_jax.features.family import Batch, Layout, Training
from imtl_jax.images.cache import Cache
from imtl_jax.pretrained import family, memo
from imtl_jax.pretrained.family import FAMILY

IMAGES = np.random.default_rng(0).uniform(0, 255, (3, 4, 8, 12)).astype(np.float32)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("weights")


@pytest.fixture(scope="module", autouse=True)
def tensors(folder):
    return tiny_backbone.write(folder)


@pytest.fixture(autouse=True)
def runs(monkeypatch):
    """Starts with nothing remembered, and lists the network's runs."""
    seen, tokens = [], family.tokens
    monkeypatch.delenv("IMTL_BACKBONE_CACHE", raising=False)
    monkeypatch.delenv("IMTL_BACKBONE_WEIGHTS", raising=False)
    monkeypatch.setattr(memo, "_remembered", Cache())
    monkeypatch.setattr(family, "tokens", lambda *given: seen.append(1) or tokens(*given))
    return seen


def fitted(folder, images, observed=None):
    """The state, the batch, and the features by name."""
    batch = Batch(images, observed, None)
    layout = Layout("abcd"[: images.shape[1]], images.shape[2:], None, 1)

    def over(function, shared):
        return jax.device_get(function(shared, batch))

    state = FAMILY.learn(Training(over, (), layout, 0, {"backbone": folder}))
    state, features = FAMILY.settle(state, FAMILY.describe(FAMILY.ready(state), batch), None)
    FAMILY.check(state, layout)
    assert len(dict(FAMILY.columns(state, layout))) == features.shape[1]
    return state, batch, features


def pooled(tensors, picture):
    tokens = tiny_backbone.tokens(tensors, picture)
    patches = tokens[:, 1:]
    return np.vstack([tokens[-1, 0], patches.mean(1), patches.std(1), patches.max(1)]).ravel()


def test_three_modalities_are_colour_and_a_fourth_is_grey(folder, tensors):
    state, batch, features = fitted(folder, IMAGES)
    expected = [[*pooled(tensors, x[:3]), *pooled(tensors, x[[3, 3, 3]])] for x in IMAGES / 255]
    np.testing.assert_allclose(features, expected, atol=1e-4)
    traced = jax.jit(FAMILY.describe)(FAMILY.ready(state), batch)
    np.testing.assert_allclose(traced, features, atol=1e-5)


def test_what_is_not_observed_counts_for_nothing(folder):
    observed = np.ones(IMAGES.shape, bool)
    observed[0, 1] = observed[1, :, :, 6:] = False
    state, batch, features = fitted(folder, np.where(observed, IMAGES, np.nan), observed)
    other = batch._replace(images=np.where(observed, IMAGES, np.float32(1e30)))
    np.testing.assert_array_equal(FAMILY.describe(FAMILY.ready(state), other), features)
    colour, grey = np.hsplit(features, 2)
    np.testing.assert_allclose(colour[0], colour[1:].mean(0), atol=1e-6)
    np.testing.assert_array_equal(colour[0], FAMILY.stand_in(state)[: colour.shape[1]])
    np.testing.assert_allclose(grey[0], np.hsplit(fitted(folder, IMAGES)[2], 2)[1][0], atol=1e-5)

    slopes = np.random.default_rng(1).normal(size=features.shape).astype(np.float32)
    maps = FAMILY.evidence(FAMILY.ready(state), batch, slopes)
    gains = (slopes * (features - FAMILY.stand_in(state))).sum(1)
    np.testing.assert_allclose(maps.sum((1, 2)), gains, atol=1e-4)
    assert not maps[1, :, 6:].any()
    assert maps[1, :, :6].all()


def test_a_volume_is_seen_along_each_axis(folder, tensors):
    volumes = np.random.default_rng(0).uniform(0, 255, (2, 2, 8, 8, 12)).astype(np.float32) / 4
    volumes[0, :, 2:4, 4:6, 8:10] = 255
    state, batch, features = fitted(folder, volumes)
    colours = np.concatenate([volumes[0], volumes[0].mean(0)[None]]) / 255
    views = [np.concatenate([p := colours[:2].max(axis), p.mean(0)[None]]) for axis in (3, 2, 1)]
    expected = np.concatenate([pooled(tensors, view) for view in views])
    np.testing.assert_allclose(features[0], expected, atol=1e-4)
    slopes = np.tile(features[0] - features[1], (2, 1))
    maps = FAMILY.evidence(FAMILY.ready(state), batch, slopes)
    assert np.argwhere(maps[0] == maps[0].max())[0] // 2 == pytest.approx([1, 2, 4])


@pytest.mark.parametrize(
    ("least", "greatest", "black", "white"),
    [
        (3, 140, 0, 255),
        (0, 0.9, 0, 1),
        (100, 3000, 0, 4096),
        (-1000, 900, -1024, 1024),
        (10_000, 10_200, 9984, 10_240),
        (-5, -5, -5, -4),
        (0, 0, 0, 1),
        (np.inf, -np.inf, 0, 1),
    ],
)
def test_the_range_is_round_and_ignores_an_outlier(least, greatest, black, white):
    lows, highs = np.full((8, 1), least, float), np.full((8, 1), greatest, float)
    highs[0] += 1e6
    assert np.ravel(pictures.usual_range(lows, highs)).tolist() == [black, white]


def test_patches_are_square_in_the_world():
    assert [view.grid for view in pictures.views((64, 96), None)] == [(13, 20)]
    grids = [view.grid for view in pictures.views((25, 100, 100), (4.0, 1.0, 1.0))]
    assert grids == [(16, 16)] * 3
    assert pictures.views((100, 100), (np.nan, 2.0))[0].grid == (16, 16)


def test_a_picture_is_run_once_while_it_is_remembered(folder, runs, tmp_path, monkeypatch):
    features = fitted(folder, IMAGES)[2]
    np.testing.assert_array_equal(fitted(folder, IMAGES[::-1])[2], features[::-1])
    assert len(runs) == 6
    tiny_backbone.write(tmp_path / "other", seed=1)
    memo.limit(16 * (size := 2 * 4 * len(POOLS) * tiny_backbone.WIDTH))
    monkeypatch.setenv("IMTL_BACKBONE_CACHE", str(tmp_path / "cache"))
    others = fitted(tmp_path / "other", IMAGES)[2]
    assert (len(runs), memo._remembered.nbytes) == (12, size)
    next((tmp_path / "cache").iterdir()).write_bytes(b"\x93NUMPY")
    np.testing.assert_array_equal(fitted(tmp_path / "other", IMAGES)[2], others)
    assert len(runs) == 13


def test_a_stored_model_names_its_weights_and_does_not_hold_them(tmp_path, monkeypatch):
    (images, labels), (new, _) = dense.spotted(0), dense.spotted(1)
    tensors = tiny_backbone.write(tmp_path / "weights")
    monkeypatch.chdir(tmp_path)
    model = imtl.IMTLClassifier(rank=2, backbone="weights").fit(images, labels)
    monkeypatch.undo()
    assert any(name.startswith("backbone") for name in model.get_feature_names_out())
    assert model.evidence(new).shape == new[:, 0].shape
    expected = model.predict_proba(new)
    imtl.save(model, tmp_path / "model")
    for stored in ((tmp_path / "model").read_bytes(), pickle.dumps(model)):
        assert tensors["layernorm.bias"].tobytes() not in stored

    (tmp_path / "weights").rename(tmp_path / "moved")
    with pytest.raises(FileNotFoundError, match="set IMTL_BACKBONE_WEIGHTS"):
        imtl.load(tmp_path / "model").predict(new)
    monkeypatch.setenv("IMTL_BACKBONE_WEIGHTS", str(tmp_path / "moved"))
    for again in (imtl.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(again.predict_proba(new), expected)
    tiny_backbone.write(tmp_path / "moved", seed=1)
    with pytest.raises(ValueError, match="checksum"):
        model.predict(new)
