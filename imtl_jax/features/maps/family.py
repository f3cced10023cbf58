"""Layers on maps as a family. It has no features unless the subjects share a background."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from imtl_jax.compiler.program import program
from imtl_jax.features.family import Batch, Family, Layout, Training
from imtl_jax.features.maps.background import (
    RANK,
    Background,
    agreement,
    describe_maps,
    feature_names,
    fit_background,
)
from imtl_jax.features.maps.patterns import (
    Maps,
    Picture,
    cells_of,
    channels_of,
    enlarge,
    pattern_maps,
    roughness,
    shrink,
)

# How well two subjects' edges must correlate, for a layout and for layers.
_ALIGNED, _REGISTERED = 0.2, 0.6
_FEWEST_CELLS = 64
_FEWEST_SUBJECTS = 3 * RANK
_PADDED = 64  # The sample is padded to a multiple, so that one compilation serves every fold.


class MapLayers(NamedTuple):
    """What the family learns."""

    gain: jax.Array  # (M,), one over the usual step between neighbours; 0 if there is none
    mean: jax.Array  # (channels, c_1, ..., c_D), the mean maps
    background: Background | None  # None if the subjects are only roughly aligned
    typical: jax.Array  # (M, F / M), which stand in for the features of a missing modality


def _learn(training: Training) -> MapLayers | None:
    shape = training.layout.shape
    if len(shape) > 3 or math.prod(cells_of(shape)) < _FEWEST_CELLS:
        return None
    rough = training.over(lambda _, batch: _roughness(batch.images, batch.observed), None)
    if len(rough.values) < _FEWEST_SUBJECTS:
        return None
    shared = np.asarray(agreement(_padded(rough))).max()
    if not shared >= _ALIGNED:
        return None
    step = _seen_mean(rough, (0, *range(2, rough.values.ndim)))
    gain: Any = 1 / np.where(step > np.finfo(step.dtype).tiny, step, np.inf)
    maps = training.over(lambda gain, batch: _maps(gain, batch.images, batch.observed), gain)
    mean, background = _seen_mean(maps, (0,)), None
    if shared >= _REGISTERED:
        background = fit_background(np.uint32(training.seed), _padded(_departure(maps, mean)))
    count = len(feature_names(cells_of(shape), background is not None))
    typical: Any = np.zeros((len(gain), count), gain.dtype)
    return MapLayers(gain, mean, background, typical)


def _seen_mean(maps: Maps, axes: tuple[int, ...]) -> jax.Array:
    return (maps.values * maps.seen).sum(axes) / maps.seen.sum(axes).clip(1e-6)


def _departure(maps: Maps, mean: jax.Array) -> Maps:
    return Maps((maps.values - mean[None]) * maps.seen, maps.seen)


def _padded(maps: Maps) -> Maps:
    rest = [(0, -len(maps.values) % _PADDED)] + [(0, 0)] * (maps.values.ndim - 1)
    return jax.tree.map(lambda x: np.pad(x, rest), maps)


@program
def _roughness(images: jax.Array, observed: jax.Array | None) -> Maps:
    return roughness(shrink(images, observed), cells_of(images.shape[2:]))


@program(remember=True)
def _maps(gain: jax.Array, images: jax.Array, observed: jax.Array | None) -> Maps:
    cells = cells_of(images.shape[2:])
    # One at a time, so that a subject's responses stay in the cache.
    return jax.lax.map(lambda one: pattern_maps(one, cells), _scaled(gain, images, observed))


def _scaled(gain: jax.Array, images: jax.Array, observed: jax.Array | None) -> Picture:
    values, seen = shrink(images, observed)
    return Picture(values * gain.reshape(1, -1, *(1,) * (images.ndim - 2)), seen)


def _describe(state: MapLayers, batch: Batch) -> jax.Array:
    return _features(state, _maps(state.gain, batch.images, batch.observed))


@program(remember=True)
def _features(state: MapLayers, maps: Maps) -> jax.Array:  # (n, F)
    features = jax.vmap(describe_maps, (None, 0))(state.background, _departure(maps, state.mean))
    present = maps.seen.reshape(*features.shape[:2], -1).any(2, keepdims=True)
    return jnp.where(present, features, state.typical[None]).reshape(len(features), -1)


def _settle(
    state: MapLayers, described: np.ndarray, _: np.ndarray | None
) -> tuple[MapLayers, np.ndarray]:
    """The stand-ins, 0 until now, become the means of the features that could be measured."""
    features = described.reshape(len(described), *state.typical.shape)
    present = features.any(2, keepdims=True)
    typical = (features.sum(0) / present.sum(0).clip(1)).astype(state.typical.dtype)
    settled = np.where(present, features, typical).reshape(described.shape)
    return state._replace(typical=typical), settled


def _evidence(state: MapLayers, batch: Batch, slopes: jax.Array) -> jax.Array:
    return _attribute(state, batch.images, batch.observed, slopes)


@program
def _attribute(
    state: MapLayers, images: jax.Array, observed: jax.Array | None, slopes: jax.Array
) -> jax.Array:
    """Each cell's departure times the score's slope in it, shared among its pixels by response."""
    cells = cells_of(images.shape[2:])

    def one(scored: tuple[Picture, jax.Array]) -> jax.Array:
        picture, slope = scored
        even = jnp.ones_like(picture.values[0])
        values, back, seen = jax.vjp(
            lambda emphasis: pattern_maps(picture, cells, emphasis)[:], even, has_aux=True
        )
        pull = jax.grad(lambda x: (_features(state, Maps(x, seen[None]))[0] * slope).sum())
        return back(pull(values[None])[0] * (values - state.mean))[0]

    return enlarge(
        jax.lax.map(one, (_scaled(state.gain, images, observed), slopes)), images.shape[2:]
    )


def _columns(state: MapLayers | None, layout: Layout) -> list[tuple[str, str]]:
    if state is None:
        return []
    names = feature_names(cells_of(layout.shape), state.background is not None)
    return [(f"{name} in {each}", group) for each in layout.modalities for name, group in names]


def _check(state: MapLayers, layout: Layout) -> None:
    count, cells = len(layout.modalities), cells_of(layout.shape)
    channels, layered = count * channels_of(len(cells)), state.background is not None
    grid = (channels, *cells)
    background = [grid, *((channels, side, RANK) for side in cells), grid] if layered else []
    expected = [(count,), grid, *background, (count, len(feature_names(cells, layered)))]
    if [x.shape for x in jax.tree.leaves(state)] != expected:
        raise ValueError("the layers on maps do not suit the bases")


FAMILY = Family(
    describe=_describe,
    columns=_columns,
    learn=_learn,
    settle=_settle,
    evidence=_evidence,
    stand_in=lambda state: np.asarray(state.typical).ravel(),
    resolution=1e-3,
    copies=(8, 60),
    records=(MapLayers, Background),
    check=_check,
)
