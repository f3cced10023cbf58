"""A pretrained network's pooled depths as a family."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from imtl_jax.features.backbone import pictures
from imtl_jax.features.backbone.network import Network, tokens
from imtl_jax.features.backbone.pictures import COLOURS, Plane, Range
from imtl_jax.features.backbone.pooling import POOLS, contributions, pool
from imtl_jax.features.family import Batch, Family, Layout, Training
from imtl_jax.pretrained import weights
from imtl_jax.pretrained.memo import recall


class Backbone(NamedTuple):
    """What a model stores: which weights it needs, and how its images become pictures."""

    name: str  # Or a folder's whole path.
    checksum: str
    shown: Range
    views: tuple[Plane, ...]
    typical: np.ndarray  # (views, pictures, pools, W): the training subjects' mean features


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Loaded:
    network: Network
    shown: Range
    typical: jax.Array
    checksum: str = dataclasses.field(metadata={"static": True})
    views: tuple[Plane, ...] = dataclasses.field(metadata={"static": True})


def _name(options: Mapping[str, Any]) -> str:
    given = options["backbone"]
    return weights.DEFAULT if given is None else weights.full_name(given)


def _learn(training: Training) -> Backbone:
    name = _name(training.options)
    network, checksum = weights.load(name)
    layout = training.layout
    shown = pictures.usual_range(*training.over(_extremes, None))
    views = pictures.views(layout.shape, layout.spacing)
    shape = len(views), len(_sources(layout)), len(POOLS), len(network.class_token)
    # Until `_settle`, NaN marks the features of a picture that lacks a modality.
    return Backbone(name, checksum, shown, views, np.full(shape, np.nan, np.float32))


def _extremes(_: None, batch: Batch) -> tuple[jax.Array, jax.Array]:
    return pictures.extremes(batch.images, batch.observed)


def _settle(state: Backbone, described: np.ndarray, _: Any) -> tuple[Backbone, np.ndarray]:
    known = ~np.isnan(described)
    typical = np.nansum(described, 0, float) / np.maximum(known.sum(0), 1)
    typical = typical.astype(np.float32)
    state = state._replace(typical=typical.reshape(state.typical.shape))
    return state, np.where(known, described, typical)


def _ready(state: Backbone) -> _Loaded:
    network, _ = weights.load(state.name, state.checksum)
    return _Loaded(network, state.shown, jnp.asarray(state.typical), state.checksum, state.views)


def _describe(loaded: _Loaded, batch: Batch) -> jax.Array:
    def subject(image: jax.Array, observed: jax.Array | None) -> jax.Array:
        parts = []
        for view, typical in zip(loaded.views, loaded.typical, strict=True):
            shown = pictures.pictures(loaded.shown, image, observed, view)
            parts.append(_each(functools.partial(_features, loaded, view), *shown, typical))
        return jnp.stack(parts).ravel()

    return _each(subject, batch.images, batch.observed)


def _features(
    loaded: _Loaded, view: Plane, picture: jax.Array, shares: jax.Array, typical: jax.Array
) -> Any:  # (pools, W)
    def work() -> Any:
        return pool(tokens(loaded.network, picture, view.grid), shares)

    if isinstance(picture, jax.core.Tracer):
        return jnp.where(shares.any(), work(), typical)
    if not shares.any():
        return typical
    title = f"{loaded.checksum} {view.grid} {POOLS}"
    return recall(title, [np.asarray(picture), np.asarray(shares)], lambda: np.asarray(work()))


def _evidence(loaded: _Loaded, batch: Batch, slopes: jax.Array) -> jax.Array:
    """A map sums to what the features' departures from the typical add to the score."""

    def of_picture(view: Plane, picture: jax.Array, *others: jax.Array) -> jax.Array:
        return contributions(tokens(loaded.network, picture, view.grid), *others)

    def subject(image: jax.Array, observed: jax.Array | None, slopes: jax.Array) -> jax.Array:
        maps = []
        by_view = slopes.reshape(loaded.typical.shape)
        for view, *others in zip(loaded.views, loaded.typical, by_view, strict=True):
            shown = pictures.pictures(loaded.shown, image, observed, view)
            amounts = _each(functools.partial(of_picture, view), *shown, *others).sum(0)
            maps.append(pictures.spread_over(amounts, observed, view, image.shape))
        return functools.reduce(jnp.add, maps)

    return _each(subject, batch.images, batch.observed, slopes)


def _each(function: Callable[..., Any], *arrays: Any) -> Any:
    """`lax.map`, but outside `jit` a loop in Python, where `recall` can see the values."""
    if any(isinstance(array, jax.core.Tracer) for array in arrays):
        return jax.lax.map(lambda row: function(*row), arrays)
    columns = [itertools.repeat(None) if array is None else np.asarray(array) for array in arrays]
    return np.stack([function(*row) for row in zip(*columns, strict=False)])


def _sources(layout: Layout) -> list[str]:
    """The modalities in each picture."""
    names = layout.modalities
    return [", ".join(names[i : i + COLOURS]) for i in range(0, len(names), COLOURS)]


def _columns(state: Backbone, layout: Layout) -> list[tuple[str, str]]:
    planes = [f" in axes {a + 1} and {b + 1}" for (a, b), _ in state.views]
    return [
        (f"backbone {kind} of {source}{plane}, unit {unit + 1}", f"backbone {kind}")
        for plane in (planes if len(planes) > 1 else [""])
        for source in _sources(layout)
        for kind in POOLS
        for unit in range(state.typical.shape[-1])
    ]


def _check(state: Backbone, layout: Layout) -> None:
    axes = [view.axes for view in pictures.views(layout.shape, None)]
    if not (
        isinstance(state.name, str)
        and isinstance(state.checksum, str)
        and [view.axes for view in state.views] == axes
        and all(0 < n <= pictures.MOST_PATCHES for view in state.views for n in view.grid)
        and state.typical.shape[:-1] == (len(axes), len(_sources(layout)), len(POOLS))
        and state.shown.black.shape == state.shown.white.shape == (len(layout.modalities),)
        and (state.shown.black < state.shown.white).all()
    ):
        raise ValueError("the backbone's pictures do not suit the bases")


FAMILY = Family(
    describe=_describe,
    columns=_columns,
    prepare=lambda options: weights.load(_name(options)),
    learn=_learn,
    settle=_settle,
    ready=_ready,
    evidence=_evidence,
    stand_in=lambda state: state.typical.ravel(),
    resolution=1e-5,
    copies=(8, 8),
    records=(Backbone, Range, Plane),
    check=_check,
)
