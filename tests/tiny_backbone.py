"""A tiny DINOv2 with random weights, and that network written plainly in NumPy."""

import json

import numpy as np
import pytest
from scipy import special

WIDTH, HEADS, BLOCKS, PATCH, SIDE = 8, 2, 8, 2, 5


def write(folder, seed=0, **settings):
    """Writes the model's two files, and returns its tensors."""
    save_file = pytest.importorskip("safetensors.numpy").save_file
    rng = np.random.default_rng(seed)
    layers = {"embeddings.patch_embeddings.projection": (WIDTH, 3, PATCH, PATCH)}
    layers["layernorm"] = (WIDTH,)
    shapes = {"embeddings.cls_token": (1, 1, WIDTH)}
    shapes["embeddings.position_embeddings"] = (1, 1 + SIDE**2, WIDTH)
    for stem in (f"encoder.layer.{i}." for i in range(BLOCKS)):
        for name in ("attention.query", "attention.key", "attention.value", "output.dense"):
            layers[f"{stem}attention.{name}"] = (WIDTH, WIDTH)
        layers |= {stem + "mlp.fc1": (4 * WIDTH, WIDTH), stem + "mlp.fc2": (WIDTH, 4 * WIDTH)}
        layers |= {f"{stem}norm{k}": (WIDTH,) for k in (1, 2)}
        shapes |= {f"{stem}layer_scale{k}.lambda1": (WIDTH,) for k in (1, 2)}
    for name, shape in layers.items():
        shapes |= {f"{name}.weight": shape, f"{name}.bias": shape[:1]}
    tensors = {k: rng.normal(0, 0.4, shape).astype(np.float32) for k, shape in shapes.items()}
    config = {
        "model_type": "dinov2",
        "hidden_act": "gelu",
        "use_swiglu_ffn": False,
        "layer_norm_eps": 1e-6,
        "num_attention_heads": HEADS,
        "num_hidden_layers": BLOCKS,
        "patch_size": PATCH,
    }
    folder.mkdir(exist_ok=True)
    (folder / "config.json").write_text(json.dumps(config | settings), encoding="utf-8")
    save_file(tensors, folder / "model.safetensors")
    return tensors


def tokens(tensors, picture):
    """(4, 1 + patches, WIDTH) of a (3, height, width) picture of whole patches."""

    def linear(name, x):
        weight = tensors[f"{name}.weight"]
        return x @ weight.reshape(len(weight), -1).T + tensors[f"{name}.bias"]

    def norm(name, x):
        scores = (x - x.mean(1)[:, None]) / np.sqrt(x.var(1)[:, None] + 1e-6)
        return scores * tensors[f"{name}.weight"] + tensors[f"{name}.bias"]

    pixels = ((picture.T - [0.485, 0.456, 0.406]) / [0.229, 0.224, 0.225]).T
    rows, columns = (length // PATCH for length in picture.shape[1:])
    first, *others = tensors["embeddings.position_embeddings"][0]
    table = np.reshape(others, (SIDE, SIDE, WIDTH))
    x = [tensors["embeddings.cls_token"][0, 0] + first]
    for r, c in np.ndindex(rows, columns):
        patch = pixels[:, r * PATCH : (r + 1) * PATCH, c * PATCH : (c + 1) * PATCH].ravel()
        place = _sample(_sample(table, (r + 0.5) / rows), (c + 0.5) / columns)
        x.append(linear("embeddings.patch_embeddings.projection", patch) + place)
    x, depths = np.array(x), []
    for stem in (f"encoder.layer.{i}." for i in range(BLOCKS)):
        parts = (
            np.hsplit(linear(f"{stem}attention.attention.{part}", norm(stem + "norm1", x)), HEADS)
            for part in ("query", "key", "value")
        )
        heads = [
            special.softmax(q @ k.T / np.sqrt(WIDTH / HEADS), 1) @ v
            for q, k, v in zip(*parts, strict=True)
        ]
        mixed = linear(stem + "attention.output.dense", np.hstack(heads))
        x = x + mixed * tensors[stem + "layer_scale1.lambda1"]
        wide = linear(stem + "mlp.fc1", norm(stem + "norm2", x))
        narrow = linear(stem + "mlp.fc2", wide * special.ndtr(wide))
        x = x + narrow * tensors[stem + "layer_scale2.lambda1"]
        depths.append(norm("layernorm", x))
    return np.array(depths[1::2])


def _sample(table, share):
    """Cubic Hermite interpolation along the first axis, with slopes of 3/4 (next - previous)."""
    whole, t = divmod(share * len(table) - 0.5, 1)
    a, b, c, d = table.take(int(whole) + np.arange(-1, 3), axis=0, mode="clip")
    slopes = 0.75 * t * (1 - t) * ((1 - t) * (c - a) - t * (d - b))
    return b + (c - b) * t * t * (3 - 2 * t) + slopes
