"""The network and its weights."""

import sys

import numpy as np
import pytest
import tiny_backbone

from imtl_jax.features.backbone.network import tokens
from imtl_jax.pretrained import weights


@pytest.fixture
def no_folder(monkeypatch):
    monkeypatch.delenv("IMTL_BACKBONE_WEIGHTS", raising=False)


def test_the_tokens_equal_a_plain_transformers(tmp_path):
    tensors = tiny_backbone.write(tmp_path)
    picture = np.random.default_rng(0).random((3, 8, 12), np.float32)
    actual = tokens(weights.load(str(tmp_path))[0], picture, (4, 6))
    np.testing.assert_allclose(actual, tiny_backbone.tokens(tensors, picture), atol=1e-4)


def test_the_real_weights_give_what_the_transformers_model_gives(no_folder):
    pytest.importorskip("torch")
    pytest.importorskip("transformers")
    from third_party import dinov2

    try:
        network, _ = weights.load("dinov2-small")
    except OSError as error:
        pytest.skip(f"needs the Hugging Face hub: {error}")
    picture = np.random.default_rng(0).random((3, 64, 96), np.float32)
    (expected,) = dinov2.tokens(picture[None], (13, 20))
    np.testing.assert_allclose(tokens(network, picture, (13, 20)), expected, atol=1e-3, rtol=0)


def test_changed_weights_or_settings_are_refused(tmp_path):
    tiny_backbone.write(tmp_path)
    _, checksum = weights.load(str(tmp_path))
    assert weights.load(str(tmp_path), checksum)[1] == checksum
    for change in ({"seed": 1}, {"num_attention_heads": 4}):
        tiny_backbone.write(tmp_path, **change)
        with pytest.raises(ValueError, match="not those that the model was fitted with"):
            weights.load(str(tmp_path), checksum)


def test_a_folder_that_holds_no_such_model_is_named(tmp_path, no_folder):
    with pytest.raises(ValueError, match="must be 'dinov2-small' or a folder of weights, not 'di"):
        weights.full_name("dinov2-smal")
    with pytest.raises(FileNotFoundError, match=r"no config\.json and no model\.safetensors"):
        weights.load(str(tmp_path))
    for settings, cause in [
        ({"model_type": "vit"}, "its model_type is 'vit'"),
        ({"num_hidden_layers": 12}, r"it lacks 'encoder\.layer\.8"),
        ({"num_hidden_layers": 6}, "not a multiple of 4"),
    ]:
        tiny_backbone.write(tmp_path, **settings)
        with pytest.raises(ValueError, match=cause):
            weights.load(str(tmp_path))
    tiny_backbone.write(tmp_path)
    path = tmp_path / "model.safetensors"
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="does not hold a DINOv2 model"):
        weights.load(str(tmp_path))


def test_offline_the_message_says_what_to_download_and_that_works(tmp_path, monkeypatch, no_folder):
    constants = pytest.importorskip("huggingface_hub.constants")
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "empty"))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    advice = r"config\.json and model\.safetensors from .*facebook/dinov2-small.*BACKBONE_WEIGHTS"
    with pytest.raises(OSError, match=advice):
        weights.load("dinov2-small")
    tiny_backbone.write(tmp_path)
    monkeypatch.setenv("IMTL_BACKBONE_WEIGHTS", str(tmp_path))
    assert weights.load("dinov2-small")[1] == weights.load(str(tmp_path))[1]


def test_without_the_extra_the_message_names_it(monkeypatch, no_folder):
    monkeypatch.setitem(sys.modules, "huggingface_hub", None)
    with pytest.raises(ImportError, match=r"imtl-jax\[backbone\]"):
        weights.load("dinov2-small")
