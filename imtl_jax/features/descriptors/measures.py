"""Every descriptor: its name, and how it comes from the means and maxima of local maps."""

import itertools
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp

from imtl_jax.features.descriptors.pooling import FLOOR, log, positive, root
from imtl_jax.features.descriptors.summary import TONES, Frame, Maps

# What a measure has one value for. A contrast is a modality against the others; a lone modality
# is its own. The channels are the modalities and, if there are several, their contrasts.
Scope = Literal["modality", "contrast", "channel", "pair", "residual", "all residuals", "region"]


class View:
    """One scope's means `(L, members)`, in one tone: `view["spot"]` may be the bright spots'."""

    def __init__(self, maps: Maps, tone: str, frame: Frame) -> None:
        self.maps, self.tone, self.frame = maps, tone, frame
        self.sign, self.order = TONES.get(tone, 1), len(frame.centre)

    def __getitem__(self, name: str) -> jax.Array:
        toned = f"{self.tone} {name}".strip()
        return self.maps[toned if toned in self.maps else name]


class Measure(NamedTuple):
    """In `name`, "@" is the scope's member; `{tone}`, `{detail}` and `{size}` are filled in."""

    name: str
    value: Callable[[View], jax.Array]  # (L, members), or (1, members)
    scope: Scope = "modality"
    levels: Callable[[int], range] = range  # Those that it is given at, of so many.

    @property
    def tones(self) -> list[str]:
        return list(TONES) if "{tone}" in self.name else [""]


def _finest(levels: int) -> range:
    return range(1)


def _two_finest(levels: int) -> range:
    return range(2)


def _finest_if_large(levels: int) -> range:
    return range(levels > 4)


def _but_the_finest(levels: int) -> range:
    return range(1, levels)


def _but_the_coarsest(levels: int) -> range:
    return range(max(levels - 1, 2))


def _every_other(levels: int) -> range:
    return _but_the_coarsest(levels)[1::2]


def _variance(m: View) -> jax.Array:
    return m["level 2"] + FLOOR**2


def _excess(m: View) -> jax.Array:
    """How far the extreme lies beyond the usual level of its side of the mean."""
    side = (m["level 2"] + m.sign * m["signed square"]) / (
        m["size"] + m.sign * m["level 1"] + 2 * FLOOR
    )
    return m[""] - side


def _finer(values: jax.Array) -> jax.Array:
    return jnp.roll(values, 1, axis=0)


def _unevenness(m: View, matrix: Callable[[int, int], jax.Array], floor: float) -> jax.Array:
    """How unequal a symmetric matrix's eigenvalues are: large for what runs one way."""
    axes = range(m.order)
    trace = sum((matrix(a, a) for a in axes[1:]), matrix(0, 0))
    both = itertools.combinations_with_replacement(axes, 2)
    squares = sum((1 + (a != b)) * matrix(a, b) ** 2 for a, b in both)
    return jnp.sqrt(positive(squares - trace**2 / m.order) / (trace + floor) ** 2 + FLOOR)


def _alignment(m: View) -> jax.Array:
    return _unevenness(m, lambda a, b: m[f"gradient {a} {b}"], FLOOR**2)


def _elongation(m: View) -> jax.Array:
    mass = m["slope"] + FLOOR**2

    def covariance(a: int, b: int) -> jax.Array:
        return (m[f"slope {a} {b}"] - m[f"slope {a}"] * m[f"slope {b}"] / mass) / mass

    return _unevenness(m, covariance, FLOOR)


def _scatter(m: View) -> jax.Array:
    mass = m["inside"] + FLOOR**3
    reach = m["far"] / mass - sum((m[f"inside {d}"] / mass) ** 2 for d in range(m.order))
    return log(positive(reach)) - log(m["inside"]) * (2 / m.order)


def _raggedness(m: View) -> jax.Array:
    area = (m["inside"] + FLOOR) ** (1 - 1 / m.order)
    return log(m["outline"] / (area * m.frame.spread[None]))


def _correlation(name: str) -> Callable[[View], jax.Array]:
    def value(m: View) -> jax.Array:
        scale = root(m[f"first {name} 2"]) * root(m[f"second {name} 2"])
        return jnp.arctanh(0.99 * jnp.clip(m[name] / scale, -1, 1))

    return value


_LEFT = "in @ without the shared layers"

MEASURES: dict[str, list[Measure]] = {
    "intensity": [
        Measure(name, value, "channel", _finest)
        for name, value in {
            "mean brightness of @": lambda m: m["offset"] + m["sharp"],
            "spread of brightness in @": lambda m: jnp.log(_variance(m)) / 2,
            "skew of brightness in @": lambda m: jnp.arcsinh(m["level 3"] / _variance(m) ** 1.5),
            "heavy tails of brightness in @": lambda m: log(m["level 4"] / _variance(m) ** 2),
        }.items()
    ],
    "extremes": [
        Measure(f"{name}{{tone}}est patch {{size}} in @", value, "channel", _but_the_coarsest)
        for name, value in {
            "": lambda m: m[""] + m.sign * m["offset"],
            "excess of the ": _excess,
            "prominence of the ": lambda m: jnp.log(m[""] / root(m["level 2"]) + 0.1),
        }.items()
    ],
    "colocalisation": [
        Measure("agreement of brightness between @", _correlation("level"), "pair", _finest),
        Measure("agreement of {detail} between @", _correlation("detail"), "pair"),
    ],
    "texture": [
        Measure("amount of {detail} in @", lambda m: log(m["amount"]), "channel"),
        Measure(
            "{detail} against finer detail in @",
            lambda m: log(m["amount"]) - _finer(log(m["amount"])),
            "channel",
            _but_the_finest,
        ),
        Measure(
            "patchiness of {detail} in @",
            lambda m: jnp.log(root(m["detail 2"]) / (m["amount"] + FLOOR)),
        ),
        Measure(
            "edges against {detail} in @", lambda m: jnp.log(m["edge"] / (m["amount"] + FLOOR))
        ),
        Measure("alignment of {detail} in @", _alignment),
    ],
    "spots": [
        Measure(f"{name} {{size}} in @", value)
        for name, value in {
            "number of {tone} spots": lambda m: log(m["summit"]),
            "strength of {tone} spots": lambda m: jnp.log(m["spot 2"] + FLOOR**4) / 4,
            "brightness at {tone} spots": lambda m: (
                m["spot level"] / (m["spot"] + FLOOR**2) + m["offset"]
            ),
            "share of {tone} ridges": lambda m: jnp.log(root(m["ridge"]) / m["curvature"]),
        }.items()
    ],
    "pattern": [
        *(
            Measure(f"{name} forms {{size}} in @", value, "contrast")
            for name, value in {
                "bright against dark": lambda m: m["form 1"],
                "round against saddle-like": lambda m: m["form 2"],
                "bright against dark round": lambda m: m["form 3"],
                "strong round against saddle-like": lambda m: m["strong form 2"] / m["curvature"],
            }.items()
        ),
        Measure("bright against dark grains of {detail} in @", lambda m: m["grain 1"]),
        Measure("grains against slopes of {detail} in @", lambda m: m["grain 2"]),
    ],
    "shape": [
        *(
            Measure(
                f"{name} of the {{tone}} regions without {{detail}} in @",
                value,
                "modality",
                _every_other,
            )
            for name, value in {
                "area": lambda m: log(m["inside"]) + jnp.log(m.frame.pixels),
                "raggedness": _raggedness,
                "scatter": _scatter,
            }.items()
        ),
        Measure("elongation of the area with edges {size} in @", _elongation),
        Measure(
            "amount of {detail} in the middle of @",
            lambda m: log(m["middle amount"] / (m["middle"] + FLOOR**2)),
        ),
        Measure(
            "size of the imaged region",
            lambda m: jnp.log(m.frame.pixels)[None, None],
            "region",
            _finest,
        ),
    ],
    "residual": [
        Measure(
            f"amount of {{detail}} {_LEFT}", lambda m: jnp.log(m["noise"]), "residual", _two_finest
        ),
        *(
            Measure(f"number of {kind} of {{detail}} {_LEFT}", value, scope, levels)
            for scope in ("residual", "all residuals")
            for kind, value, levels in (
                ("{tone} specks", lambda m: log(m["specks"]), _two_finest),
                (
                    "strong {tone} specks",
                    lambda m: jnp.log1p(m["rare specks"] * m["count"]),
                    _finest_if_large,
                ),
            )
        ),
    ],
}
