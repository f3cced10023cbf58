"""Finds a backbone's weights, on the Hugging Face hub or in a folder, and reads them."""

import functools
import hashlib
import importlib
import json
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from imtl_jax.features.backbone.network import DEPTHS, Block, Network

DEFAULT = "dinov2-small"
_REPOSITORIES = {DEFAULT: "facebook/dinov2-small"}
_FILES = ("config.json", "model.safetensors")
_FOLDER_VARIABLE = "IMTL_BACKBONE_WEIGHTS"  # Stands in for the hub, or for a folder that has moved.


def full_name(backbone: Any) -> str:
    """A known name, or the whole path of a folder, which holds in any working directory."""
    if isinstance(backbone, str) and backbone in _REPOSITORIES:
        return backbone
    if not (isinstance(backbone, str | os.PathLike) and Path(backbone).expanduser().is_dir()):
        raise ValueError(
            f"backbone must be {' or '.join(map(repr, _REPOSITORIES))} or a folder of weights, "
            f"not {backbone!r}"
        )
    return str(Path(backbone).expanduser().absolute())


def load(name: str, expected: str | None = None) -> tuple[Network, str]:
    """Returns the network of a name or a folder, and the SHA-256 of its two files.

    Args:
        name: As `full_name` gives it.
        expected: The checksum that a fitted model was fitted with.
    """
    if name in _REPOSITORIES and not os.environ.get(_FOLDER_VARIABLE):
        paths = _download(name)
    else:
        there = name not in _REPOSITORIES and Path(name).is_dir()
        paths = _in_folder(name if there else os.environ.get(_FOLDER_VARIABLE) or name)
    stamps = tuple((path.stat().st_size, path.stat().st_mtime_ns) for path in paths)
    network, checksum = _read(paths, stamps)
    if expected not in (None, checksum):
        raise ValueError(
            f"the weights in {paths[1].parent} are not those that the model was fitted with: "
            f"their checksum is {checksum}, not {expected}. Restore them, or fit again"
        )
    return network, checksum


def _in_folder(name: str) -> tuple[Path, ...]:
    if not Path(name).is_dir():
        raise FileNotFoundError(
            f"the backbone's folder {name} is not there: set {_FOLDER_VARIABLE} to where it is now"
        )
    paths = tuple(Path(name).absolute() / file for file in _FILES)
    if absent := [path.name for path in paths if not path.is_file()]:
        raise FileNotFoundError(f"the backbone's folder {name} has no {' and no '.join(absent)}")
    return paths


def _download(name: str) -> tuple[Path, ...]:
    """Asks the hub only for what its cache on this machine lacks."""
    hub, repository = _library("huggingface_hub"), _REPOSITORIES[name]
    paths = []
    for file in _FILES:
        path = hub.try_to_load_from_cache(repository, file)
        try:
            paths.append(path if isinstance(path, str) else hub.hf_hub_download(repository, file))
        except Exception as error:  # Its kinds depend on the hub's HTTP client.
            raise OSError(
                f"cannot get the weights of {name} ({type(error).__name__}). On a machine that is "
                f"online, download {' and '.join(_FILES)} from https://huggingface.co/{repository} "
                f"into a folder, and set {_FOLDER_VARIABLE} to that folder"
            ) from error
    return tuple(map(Path, paths))


@functools.lru_cache(maxsize=1)
def _read(paths: tuple[Path, ...], stamps: object) -> tuple[Network, str]:
    """`stamps` only makes the cache notice a file that has changed."""
    safetensors = _library("safetensors")
    settings, weights = (path.read_bytes() for path in paths)
    checksum = hashlib.sha256(settings)
    checksum.update(weights)
    try:
        network = _assemble(json.loads(settings), _library("safetensors.numpy").load(weights))
    except (ValueError, KeyError, TypeError, safetensors.SafetensorError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{paths[1].parent} does not hold a DINOv2 model: {cause}") from None
    return jax.device_put(network), checksum.hexdigest()


def _assemble(config: dict[str, Any], stored: dict[str, np.ndarray]) -> Network:
    """Takes the settings and the tensors under the names that `transformers` gives them."""
    usual = {"model_type": "dinov2", "hidden_act": "gelu", "use_swiglu_ffn": False}
    for key, value in usual.items():
        if config[key] != value:
            raise ValueError(f"its {key} is {config[key]!r}, not {value!r}")
    count = config["num_hidden_layers"]
    if count % DEPTHS:
        raise ValueError(f"its {count} blocks are not a multiple of {DEPTHS}")
    tensors = {name: np.asarray(tensor, np.float32) for name, tensor in stored.items()}
    if not all(np.isfinite(tensor).all() for tensor in tensors.values()):
        raise ValueError("a weight is not finite")

    def affine(name: str, scale: Any = 1) -> Any:
        weight, bias = tensors[f"{name}.weight"], tensors[f"{name}.bias"]
        matrix = weight if weight.ndim == 1 else weight.reshape(len(weight), -1).T
        return np.ascontiguousarray(matrix * scale), bias * scale

    def block(stem: str) -> Block:
        parts = [affine(f"{stem}.attention.attention.{part}") for part in ("query", "key", "value")]
        attention: Any = tuple(np.concatenate(part, -1) for part in zip(*parts, strict=True))
        return Block(
            affine(f"{stem}.norm1"),
            attention,
            affine(f"{stem}.attention.output.dense", tensors[f"{stem}.layer_scale1.lambda1"]),
            affine(f"{stem}.norm2"),
            affine(f"{stem}.mlp.fc1"),
            affine(f"{stem}.mlp.fc2", tensors[f"{stem}.layer_scale2.lambda1"]),
        )

    positions: Any = tensors["embeddings.position_embeddings"][0]
    side = round((len(positions) - 1) ** 0.5)
    return Network(
        affine("embeddings.patch_embeddings.projection"),
        tensors["embeddings.cls_token"][0, 0] + positions[0],
        positions[1:].reshape(side, side, -1),
        tuple(block(f"encoder.layer.{i}") for i in range(count)),
        affine("layernorm"),
        config["patch_size"],
        config["num_attention_heads"],
        config["layer_norm_eps"],
    )


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f'a backbone needs {name}: pip install "imtl-jax[backbone]"') from error
