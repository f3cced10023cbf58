"""What is measured in one subject's maps. Each measure is named where it is computed.

Pixels arrive in standard deviations of the training images, so the floors below have no unit.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from imtl_jax.compat.descriptors_1.pyramid import (
    SCALES,
    Pyramid,
    Region,
    blur,
    build,
    per_channel,
)
from imtl_jax.core.numerics import einsum, flat

_FLOOR = 1e-3  # Fainter structure counts as none, which keeps blank images finite.
_NEIGHBOURS = 5  # Only modalities this near in order are paired, so the count stays linear in M.
_OUTLIER = 4.4  # In mean absolute deviations: 3.5 standard deviations of Gaussian noise.

_TONES = ("bright", "dark")
_DETAILS = [f"{scale}-pixel detail" for scale in SCALES]
_SIZES = [f"of about {2 * scale} pixels" for scale in SCALES]

Scope = Literal["modality", "channel", "pair", "all"]  # The channels: modalities, then contrasts.


class Measure(NamedTuple):
    """Kindred quantities, with a value for each modality, channel or pair, or one for them all."""

    group: str
    names: list[str]  # "@" stands for the modality, channel or pair.
    values: jax.Array  # (names, members of the scope)
    scope: Scope


def pairs(modalities: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the first and second member of each pair of modalities."""
    first, second = np.triu_indices(modalities, 1)
    near = second - first <= _NEIGHBOURS
    return first[near], second[near]


def measure_image(image: jax.Array, contrasts: jax.Array, weights: jax.Array) -> Iterator[Measure]:
    """Measures a standardised image.

    Args:
        image: `(M, p_1, ..., p_D)`.
        contrasts: `(M, M)`, each row a mixture of the modalities.
        weights: `(M or 1, p_1, ..., p_D)`, how much each pixel counts.
    """
    mean = Region((flat(weights),)).mean(flat(image))[0]
    pyramid, region = build(image - per_channel(mean, image), weights)
    if len(image) == 1:
        yield from _brightness(mean, pyramid.smooth, region)
    else:
        mixtures = jnp.concatenate([jnp.eye(len(image), dtype=image.dtype), contrasts])
        channels = einsum("cm,mq->cq", mixtures, pyramid.smooth)
        twice = region if len(weights) == 1 else jax.tree.map(lambda w: jnp.tile(w, (2, 1)), region)
        yield from _brightness(einsum("cm,m->c", mixtures, mean), channels, twice)
        yield from _colocalisation(pyramid, region.joint())
    yield from _texture(pyramid, region)
    yield from _spots(pyramid, region, mean)
    yield from _pattern(pyramid, region)
    yield from _shape(pyramid, region, image.shape[1:])


def measure_residual(residual: jax.Array, weights: jax.Array) -> Iterator[Measure]:
    """Counts faint specks in what the shared layers leave, where no background hides them."""
    region, where = Region((flat(weights),)), "in @ without the shared layers"
    smooth = blur(residual)
    details = jnp.stack([flat(residual - smooth), flat(smooth - blur(smooth, 2))])

    def specks(z: jax.Array, region: Region, scope: Scope) -> Measure:
        share = region.mean(_step(_both_signs(z) - _OUTLIER))
        name = "number of {} specks of {} " + where
        return _measure("residual", name, _log(share), _TONES, _DETAILS[:2], scope=scope)

    noise = region.mean(jnp.abs(details)) + _FLOOR
    z = details / noise.swapaxes(-1, -2)
    yield _measure("residual", "amount of {} " + where, jnp.log(noise), _DETAILS[:2])
    yield specks(z, region, "modality")
    if len(residual) > 1:  # A speck that all the modalities show stands out further in their mean.
        z, region = z.mean(1, keepdims=True), region.joint()
        yield specks(z / (region.mean(jnp.abs(z)) + _FLOOR), region, "all")


def _brightness(mean: jax.Array, maps: jax.Array, region: Region) -> Iterator[Measure]:
    """Moments and extremes of `maps`, from which the image's `mean` has been taken."""
    spread = _root(region.mean(maps**2))
    z, finest = region.split(maps)[0] / spread[0][:, None], region.level(0)
    for name, values in (
        ("mean brightness of @", mean),
        ("spread of brightness in @", jnp.log(spread[0])),
        ("skew of brightness in @", jnp.arcsinh(finest.mean(z**3))),
        ("heavy tails of brightness in @", _log(finest.mean(z**4))),
    ):
        yield _measure("intensity", name, values, scope="channel")
    signed = _both_signs(maps)
    top, beyond = region.highest(signed), jax.nn.relu(signed)
    upper = region.mean(beyond**2) / (region.mean(beyond) + _FLOOR)  # the level of each side
    for name, values in (
        ("{}est patch {} in @", top + _both_signs(mean[None])),
        ("excess of the {}est patch {} in @", top - upper),
        ("prominence of the {}est patch {} in @", jnp.log(jax.nn.relu(top / spread[None]) + 0.1)),
    ):
        yield _measure("extremes", name, values[:, :3], _TONES, _SIZES[:3], scope="channel")


def _colocalisation(pyramid: Pyramid, region: Region) -> Iterator[Measure]:
    first, second = pairs(len(pyramid.smooth))

    def agreement(maps: jax.Array, region: Region) -> jax.Array:
        size = _root(region.mean(maps**2))
        correlation = region.mean(maps[first] * maps[second]) / (size[:, first] * size[:, second])
        return jnp.arctanh(0.99 * correlation)

    brightness = agreement(region.split(pyramid.smooth)[0], region.level(0))
    values = jnp.concatenate([brightness, agreement(pyramid.detail, region)])
    name, kinds = "agreement of {} between @", ["brightness", *_DETAILS]
    yield _measure("colocalisation", name, values, kinds, scope="pair")


def _texture(pyramid: Pyramid, region: Region) -> Iterator[Measure]:
    mean, detail, bulge = region.mean, pyramid.detail, pyramid.bulge
    amount = _log(mean(jnp.abs(detail)))
    faint = 2 * jnp.log(mean(jnp.sqrt(jnp.abs(detail) + _FLOOR)))  # heeds faint areas more
    size = _root(mean(detail**2))
    for name, values in (
        ("amount of {} in @", amount),
        ("patchiness of {} in @", jnp.log(size) - amount),
        ("edges against {} in @", jnp.log(mean(_root(pyramid.slope))) - amount),
        ("persistence of {} in @", mean(detail * bulge) / (size * _root(mean(bulge**2)))),
        ("alignment of {} in @", _alignment(pyramid.gradient, region)),
        ("{} against finer detail in @", jnp.diff(amount, axis=0)),
        ("faint {} against finer detail in @", jnp.diff(faint, axis=0)),
    ):
        yield _measure("texture", name, values, _DETAILS[-len(values) :])


def _alignment(gradient: jax.Array, region: Region) -> jax.Array:
    """How unequal the structure tensor's eigenvalues are: large for fibres that run one way."""
    tensor = region.mean(gradient[:, None] * gradient[None])  # (D, D, S, M)
    trace = jnp.trace(tensor)
    unequal = jax.nn.relu((tensor**2).sum((0, 1)) - trace**2 / len(gradient))
    return jnp.sqrt(unequal / (trace + _FLOOR**2) ** 2 + _FLOOR)


def _spots(pyramid: Pyramid, region: Region, brightness: jax.Array) -> Iterator[Measure]:
    mean = region.mean
    # The weakest curvature, squared, where all curve the same way: 0 on edges and ridges.
    spot = jax.nn.relu(_both_signs(pyramid.bulge) - _root(pyramid.stretch)[None]) ** 2
    # Near 1 around a summit, over an area that does not depend on the summit's height.
    summit = (spot / (spot + 4 * pyramid.slope[None] + _FLOOR**2)) ** 2
    above = mean(spot * pyramid.smooth[None]) / (mean(spot) + _FLOOR**2)
    for name, values in (
        ("number of", _log(mean(summit))),
        ("strength of", jnp.log(mean(spot**2) + _FLOOR**4) / 4),
        ("brightness at", above + brightness[None, None]),
    ):
        yield _measure("spots", name + " {} spots {} in @", values, _TONES, _SIZES)


def _pattern(pyramid: Pyramid, region: Region) -> Iterator[Measure]:
    """Moments of a shape index: 1 on a bright spot, 0.7 on a ridge, 0 on a saddle, -1 in a pit."""
    curvature = _root(pyramid.bulge**2 + pyramid.stretch)
    index = pyramid.bulge / curvature
    mean, total = region.mean, region.mean(curvature)
    # There is no strong kind of the first: it would be the mean Laplacian, which is always 0.
    for name, values in (
        ("bright against dark", mean(index)),
        ("round against saddle-like", mean(index**2)),
        ("bright against dark round", mean(index**3)),
        ("strong round against saddle-like", mean(curvature * index**2) / total),
        ("strong bright against dark round", mean(curvature * index**3) / total),
    ):
        yield _measure("pattern", name + " forms {} in @", values, _SIZES)


def _shape(pyramid: Pyramid, region: Region, sizes: Sequence[int]) -> Iterator[Measure]:
    """The regions that lie half a standard deviation above, and below, the image's own mean."""
    smooth, slope = (region.split(maps)[1] for maps in (pyramid.smooth, pyramid.slope))
    mean, order = region.level(1).mean, len(sizes)
    spread = _root(mean(smooth**2)).T
    inside = _step(_both_signs(smooth / spread) - 0.5)
    mass = mean(inside) + _FLOOR**3
    area = mass + _FLOOR
    outline = mean(inside * (1 - inside) * (_root(slope) / spread)[None])
    place = jnp.indices(sizes, smooth.dtype).reshape(order, 1, 1, -1) / max(sizes)
    centre = mean(inside[None] * place) / mass[None]
    reach = mean(inside * (place**2).sum(0)) / mass - (centre**2).sum(0)
    for name, values in (
        ("area", jnp.log(area)),
        ("raggedness", _log(outline / area ** (1 - 1 / order))),
        ("scatter", _log(jax.nn.relu(reach) / area ** (2 / order))),
    ):
        yield _measure("shape", name + " of the {} regions in @", values, _TONES)


def _measure(
    group: str, name: str, values: jax.Array, *axes: Sequence[str], scope: Scope = "modality"
) -> Measure:
    """Fills each "{}" in `name` with the words for one of the leading axes of `values`."""
    names = [name.format(*words) for words in itertools.product(*axes)]
    return Measure(group, names, values.reshape(len(names), values.shape[-1]), scope)


def _both_signs(maps: jax.Array) -> jax.Array:
    """Adds a leading axis for `_TONES`."""
    return maps[None] * jnp.array([1, -1], maps.dtype).reshape(2, *(1,) * maps.ndim)


def _step(x: jax.Array) -> jax.Array:
    """Rises smoothly from 0 at -0.5 to 1 at 0.5."""
    t = jnp.clip(x, -0.5, 0.5)
    return 0.5 + t * (1.5 - 2 * t * t)


def _root(x: jax.Array) -> jax.Array:
    return jnp.sqrt(x + _FLOOR**2)


def _log(x: jax.Array) -> jax.Array:
    return jnp.log(x + _FLOOR)
