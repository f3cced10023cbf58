"""DINOv2's vision transformer (Oquab et al., arXiv:2304.07193), for one picture at a time."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from imtl_jax.compiler.program import program

DEPTHS = 4  # The tokens are read after each quarter of the blocks.
# The network was trained on pictures standardised by ImageNet's channel statistics.
_MEAN = np.array([0.485, 0.456, 0.406], np.float32)[:, None, None]
_SD = np.array([0.229, 0.224, 0.225], np.float32)[:, None, None]

Affine = tuple[jax.Array, jax.Array]  # A matrix (in, out) or gains (out,), and offsets (out,)


class Block(NamedTuple):
    """One block's weights. Its layer scales are folded into `mix` and `narrow`."""

    before_attention: Affine
    attention: Affine  # Queries, keys and values, side by side.
    mix: Affine
    before_perceptron: Affine
    widen: Affine
    narrow: Affine


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Network:
    """A transformer of width W."""

    embedding: Affine  # From a patch's (3, patch, patch) pixels.
    class_token: jax.Array  # (W,), with its position added
    positions: jax.Array  # (side, side, W)
    blocks: tuple[Block, ...]
    last: Affine
    patch: int = dataclasses.field(metadata={"static": True})
    heads: int = dataclasses.field(metadata={"static": True})
    epsilon: float = dataclasses.field(metadata={"static": True})


def tokens(network: Network, picture: jax.Array, grid: tuple[int, int]) -> jax.Array:
    """Runs the network, and normalises each depth's tokens as it does the last.

    Args:
        network: The weights.
        picture: `(3, height, width)`, from 0 for black to 1 for white.
        grid: The rows and columns of patches that the picture is scaled to.

    Returns:
        `(DEPTHS, 1 + rows * columns, W)`, the class token first.
    """
    # One compiled block serves all: a scan would copy each block's weights for each picture.
    x = _embed(dataclasses.replace(network, blocks=()), picture, grid)
    states = []
    for block in network.blocks:
        x = _block(block, x, network.heads, network.epsilon)
        states.append(x)
    step = len(states) // DEPTHS
    return _read(network.last, states[step - 1 :: step], network.epsilon)


@program(static_argnames="grid", options=False)
def _embed(network: Network, picture: jax.Array, grid: tuple[int, int]) -> jax.Array:
    (rows, columns), patch = grid, network.patch
    pixels = jax.image.resize((picture - _MEAN) / _SD, (3, rows * patch, columns * patch), "cubic")
    patches = pixels.reshape(3, rows, patch, columns, patch).transpose(1, 3, 0, 2, 4)
    down, across = (_cubic(len(network.positions), count) for count in grid)
    positions = jnp.einsum("ra,cb,abw->rcw", down, across, network.positions, precision="highest")
    x = _dense(network.embedding, patches.reshape(rows * columns, -1))
    return jnp.concatenate([network.class_token[None], x + positions.reshape(x.shape)])


@program(static_argnames=("heads", "epsilon"), options=False)
def _block(block: Block, x: jax.Array, heads: int, epsilon: float) -> jax.Array:
    projected = _dense(block.attention, _normalise(block.before_attention, x, epsilon))
    queries, keys, values = projected.reshape(len(x), 3, heads, -1).transpose(1, 2, 0, 3)
    scores = jnp.matmul(queries * queries.shape[-1] ** -0.5, keys.mT, precision="highest")
    attended = jnp.matmul(jax.nn.softmax(scores), values, precision="highest")
    x += _dense(block.mix, attended.transpose(1, 0, 2).reshape(x.shape))
    wide = _dense(block.widen, _normalise(block.before_perceptron, x, epsilon))
    return x + _dense(block.narrow, wide * (0.5 + 0.5 * jax.lax.erf(wide * 0.5**0.5)))


@program(static_argnames="epsilon", options=False)
def _read(last: Affine, states: list[jax.Array], epsilon: float) -> jax.Array:
    return _normalise(last, jnp.stack(states), epsilon)


def _dense(affine: Affine, x: jax.Array) -> jax.Array:
    return jnp.matmul(x, affine[0], precision="highest") + affine[1]


def _normalise(affine: Affine, x: jax.Array, epsilon: float) -> jax.Array:
    x -= x.mean(-1, keepdims=True)
    return x * jax.lax.rsqrt((x * x).mean(-1, keepdims=True) + epsilon) * affine[0] + affine[1]


def _cubic(old: int, new: int) -> np.ndarray:
    """`(new, old)` weights of Keys's interpolation with a = -3/4, and the edges repeated.

    The positions were learned under it; `jax.image.resize` has a = -1/2.
    """
    centres = (np.arange(new)[:, None] + 0.5) * old / new - 0.5
    taps = np.floor(centres) + np.arange(-1, 3)
    t = np.abs(taps - centres)
    weights = np.where(t <= 1, (1.25 * t - 2.25) * t * t + 1, -0.75 * (t - 1) * (t - 2) ** 2)
    chosen = np.eye(old)[np.clip(taps, 0, old - 1).astype(int)]
    return np.einsum("nt,nto->no", weights, chosen).astype(np.float32)
