"""Averages and maxima of one subject's local maps at each scale. Here location is forgotten."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from imtl_jax.core.numerics import einsum
from imtl_jax.features.descriptors.pooling import FLOOR, per_channel, pool, positive, root, step
from imtl_jax.features.descriptors.tiles import Tile, Tiling, by_level, shifted, sweep

TONES = {"bright": 1, "dark": -1}
_NEIGHBOURS = 5  # Only modalities this near in order are paired, so the count stays linear in M.
_MIDDLE = 0.55  # The reach of the window on the middle, in radii of the imaged region.

Maps = dict[str, jax.Array]


class Frame(NamedTuple):
    """What must be known of the whole image before its tiles are visited."""

    level: jax.Array  # (M,) each modality's mean, which is taken out of it
    spread: jax.Array  # (M,)
    centre: jax.Array  # (D,) of the imaged region, in pixels
    radius: jax.Array  # (), its pixels' root mean square distance from that
    pixels: jax.Array  # (), their number


class Summary(NamedTuple):
    """Each map's mean at each of L levels, `(L, M)`, or for the tones alone its maximum."""

    own: Maps  # of the modalities
    contrast: Maps  # of each against the others; the same as `own` if there are no others
    shared: Maps  # (L, pairs), of products of two modalities' maps
    frame: Frame


def pairs(modalities: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the first and second member of each pair of modalities."""
    first, second = np.triu_indices(modalities, 1)
    near = second - first <= _NEIGHBOURS
    return first[near], second[near]


def summarise(
    plan: Tiling,
    image: jax.Array,
    seen: jax.Array,
    contrasts: jax.Array,
    attention: jax.Array | None,
) -> Summary:
    """Summarises a standardised image.

    Args:
        plan: Its tiles.
        image: `(M, p_1, ..., p_D)`, 0 where it is not seen.
        seen: `(M or 1, p_1, ..., p_D)`, each true somewhere.
        contrasts: `(M, M)`, each row a mixture of the modalities.
        attention: `(T, 1, n)`, 1 everywhere. Evidence is the gradient in it.
    """
    frame, several = _frame(image, seen), len(image) > 1
    names: list[list[str]] = []

    def visit(tile: Tile, attention: jax.Array | None) -> list[Any]:
        heed = 1 if attention is None else attention
        local = _Local(plan, tile.sharp, tile.smooth)
        place = [(x - frame.centre[d]) * (1 / frame.radius) for d, x in enumerate(tile.place)]
        own = _brightness(local) | _structure(local) | _extent(local, place, frame.spread)
        groups = [(local, own if several else own | _forms(local), tile.weights)]
        if several:
            mixed = _Local(plan, *(einsum("cm,mn->cn", contrasts, x) for x in tile[:2]))
            joint = tile.weights.mean(0, keepdims=True)
            groups.append((mixed, _brightness(mixed) | _forms(mixed), joint))
            groups.append((local, _products(local), joint))
        names[:] = [["weight", *maps] for _, maps, _ in groups]
        sums = [pool([w * heed, *(x * (w * heed) for x in maps.values())]) for _, maps, w in groups]
        # For the sake of evidence, a maximum's derivative in its own sample's attention is itself.
        tops = [
            pool([jnp.where(w > 0, s * each.level * heed, 0) for s in TONES.values()], largest=True)
            for each, _, w in groups[:2]
        ]
        return [sums, jnp.stack(tops)]

    centred = jnp.where(seen, image - per_channel(frame.level, image), 0)
    sums, tops = sweep(plan, centred, seen, visit, attention)
    means = []
    for keys, total in zip(names, sums, strict=True):
        total = by_level(plan, total)
        means.append(dict(zip(keys, jnp.unstack(total / total[:, :1], axis=1), strict=True)))
    offsets = frame.level, einsum("cm,m->c", contrasts, frame.level)
    tops = jnp.unstack(by_level(plan, tops, largest=True), axis=1)
    for group, top, offset in zip(means, tops, offsets, strict=False):
        group.update(zip(TONES, jnp.unstack(top, axis=1), strict=True), offset=offset[None])
    return Summary(means[0], means[several], means[2] if several else {}, frame)


class _Local:
    """A tile's maps `(M, n)`. Only the gradient depends on how the image is turned."""

    def __init__(self, plan: Tiling, sharp: jax.Array, smooth: jax.Array) -> None:
        self.level, middle = shifted(plan, smooth), shifted(plan, sharp)
        self.detail = middle - self.level
        self.rises = [middle - shifted(plan, sharp, s * k) for k in plan.strides for s in (1, -1)]
        around = [(shifted(plan, smooth, k), shifted(plan, smooth, -k)) for k in plan.strides]
        self.gradient = [(ahead - behind) * 0.5 for ahead, behind in around]
        self.slope = _total(along * along for along in self.gradient)
        straight = [2 * self.level - ahead - behind for ahead, behind in around]
        # Minus the mean of the Hessian's eigenvalues: positive on a bright spot.
        self.bulge = _total(straight) * (1 / len(straight))
        spread = _total((along - self.bulge) ** 2 for along in straight)
        for a, b in itertools.combinations(plan.strides, 2):
            up, down, left, right = (
                shifted(plan, smooth, k) for k in (a + b, -a - b, a - b, b - a)
            )
            spread += (up + down - left - right) ** 2 * (1 / 8)
        # Their squared spread, scaled so that none lies beyond its root from the mean (Samuelson).
        self.stretch = spread * (1 - 1 / len(straight))


def _frame(image: jax.Array, seen: jax.Array) -> Frame:
    def totals(*maps: jax.Array) -> jax.Array:  # (K, channels)
        return pool(maps).reshape(len(maps), len(maps[0]), -1).sum(2)

    count, total, squares = totals(
        jnp.broadcast_to(seen, image.shape).astype(image.dtype), image, image**2
    )
    level = total / count
    region = seen.any(0, keepdims=True).astype(image.dtype)
    place = [
        jax.lax.broadcasted_iota(image.dtype, region.shape, d) + 0.5 for d in range(1, image.ndim)
    ]
    moments = totals(region, *(region * x for x in place))[:, 0]
    centre = moments[1:] / moments[0]
    far = _total((x - centre[d]) ** 2 + 1 / 12 for d, x in enumerate(place))
    radius = jnp.sqrt(totals(region * far, region)[0, 0] / moments[0])
    return Frame(level, root(positive(squares / count - level**2)), centre, radius, moments[0])


def _brightness(local: _Local) -> Maps:
    level, size = local.level, abs(local.level)
    powers = {f"level {k}": level**k for k in (1, 2, 3, 4)}
    sides = {"size": size, "signed square": level * size}
    return powers | sides | {"sharp": level + local.detail, "amount": abs(local.detail)}


def _structure(local: _Local) -> Maps:
    edge, stretch, detail = root(local.slope), root(local.stretch), local.detail
    # 1 where a sample stands above all its neighbours alike, 0 on a slope, and -1 in a pit.
    grain = _total(local.rises) / root(len(local.rises) * _total(x * x for x in local.rises))
    maps = {
        "edge": edge,
        "curvature": root(local.bulge**2 + local.stretch),
        "detail 2": detail**2,
        "grain 1": grain,
        "grain 2": grain**2,
        **_outer("gradient", local.gradient, 1),
    }
    for tone, sign in TONES.items():
        bulge = sign * local.bulge
        # The weakest curvature, squared, where all curve the same way: 0 on edges and ridges.
        spot = positive(bulge - stretch) ** 2
        maps |= {
            f"{tone} spot": spot,
            f"{tone} spot 2": spot**2,
            f"{tone} spot level": spot * local.level,
            # Near 1 around a summit, over an area that does not depend on the summit's height.
            f"{tone} summit": (spot / (spot + 4 * local.slope + FLOOR**2)) ** 2,
            # The strongest curvature, where it outweighs the slope.
            f"{tone} ridge": positive(bulge + stretch - edge) * positive(bulge),
        }
    return maps


def _forms(local: _Local) -> Maps:
    """Powers of a shape index: 1 on a bright spot, 0.7 on a ridge, 0 on a saddle, -1 in a pit."""
    curvature = root(local.bulge**2 + local.stretch)
    form = local.bulge / curvature
    powers = {f"form {k}": form**k for k in (1, 2, 3)}
    return powers | {"curvature": curvature, "strong form 2": local.bulge * form}


def _extent(local: _Local, place: list[jax.Array], spread: jax.Array) -> Maps:
    """Maps times coordinates, which are in radii from the centre of the imaged region."""
    far = _total(x * x for x in place)
    middle = positive(1 - far * (1 / _MIDDLE**2)) ** 2
    maps = {"middle": middle, "middle amount": middle * abs(local.detail), "slope": local.slope}
    maps |= {f"slope {d}": local.slope * x for d, x in enumerate(place)}
    maps |= _outer("slope", place, local.slope)
    for tone, sign in TONES.items():  # Half a standard deviation above, or below, the mean.
        inside = step(local.level * (sign / spread)[:, None] - 0.5)
        maps |= {
            f"{tone} inside": inside,
            f"{tone} outline": inside * (1 - inside) * root(local.slope),
            f"{tone} far": inside * far,
            **{f"{tone} inside {d}": inside * x for d, x in enumerate(place)},
        }
    return maps


def _products(local: _Local) -> Maps:
    first, second = pairs(len(local.level))
    maps = {"level": local.level, "detail": local.detail}
    return {name: x[first] * x[second] for name, x in maps.items()}


def _outer(name: str, vector: list[jax.Array], weight: Any) -> Maps:
    both = itertools.combinations_with_replacement(range(len(vector)), 2)
    return {f"{name} {a} {b}": weight * vector[a] * vector[b] for a, b in both}


def _total(terms: Any) -> jax.Array:
    first, *others = terms
    return sum(others, first)
