"""`Sparse`: an individual layer of spots, with a free height in each modality.

Each pixel has a price, and is a spot if the squares of its residual are worth more. The price is
set so that this is a test of the residual in units of each modality's noise. So the shared layers
are fitted by a truncated square, on which an outlier has no pull.
"""

import functools
import math
import numbers
from typing import NamedTuple

import jax
import jax.numpy as jnp

from imtl_jax.core.individual import BuiltIn
from imtl_jax.core.numerics import einsum, flat, power
from imtl_jax.core.subjects import sum_modalities

_RARE = 4.1  # The normal quantile of 2 in 100,000, the share of noise that passes for a spot.
_CLIP = 2.5  # In standard deviations. Larger residuals count as this large in the noise estimate.
_MEAN_SIZE = math.sqrt(2 / math.pi)  # Of standard normal noise,
_MEAN_CLIPPED = _MEAN_SIZE * (1 - math.exp(-(_CLIP**2) / 2)) + _CLIP * math.erfc(_CLIP / 2**0.5)
_FAINTEST = 5.0  # The length of the faintest signature that is looked for, in noise.
_LOG_ODDS = -5.2  # That a pixel is one of the spots, before it is seen.
_REFINEMENTS = 3


class Spots(NamedTuple):
    heights: jax.Array  # (M, p_1, ..., p_D), zero except at the spots
    prices: jax.Array  # (p_1, ..., p_D) what a spot adds to the objective


class Sparse(BuiltIn):
    """Spots or small regions that a subject's modalities share, with a height in each.

    `layers.individual.parameters.heights` holds them, and is zero elsewhere.

    Args:
        threshold: A spot's least length over the modalities, each in standard deviations of its
            own estimated noise. By default noise passes it in 2 pixels of 100,000, and fainter
            spots are taken too if their heights resemble those of the subject's others.
    """

    threshold: float | None

    def __init__(self, threshold: float | None = None) -> None:
        plain = isinstance(threshold, numbers.Real) and not isinstance(threshold, bool)
        if threshold is not None and not (plain and 0 < threshold < math.inf):
            raise ValueError(f"threshold must be None or a positive number, not {threshold!r}")
        object.__setattr__(self, "threshold", threshold and float(threshold))
        start = functools.partial(_priced, self.threshold, threshold is None)
        restart = functools.partial(_priced, self.threshold, False)
        super().__init__(start, _keep_spots, lambda spots: spots.heights, _cost, restart)

    def _asdict(self) -> dict[str, float | None]:
        return {"threshold": self.threshold}


def noise(residual: jax.Array, seen: jax.Array) -> jax.Array:  # (M,)
    """Each modality's standard deviation, from its mean absolute residual with outliers clipped."""
    sizes, share = jnp.abs(flat(residual)), power(flat(seen).sum(1, residual.dtype), -1)
    rough = sizes.sum(axis=1) * share / _MEAN_SIZE
    return jnp.minimum(sizes, _CLIP * rough[:, None]).sum(axis=1) * share / _MEAN_CLIPPED


def _priced(threshold: float | None, matched: bool, residual: jax.Array, seen: jax.Array) -> Spots:
    sigma = noise(residual, seen)
    scores = flat(residual) * power(sigma, -1)[:, None]
    count = jnp.maximum((sigma > 0).sum(dtype=sigma.dtype), 1)
    limit = _chi_square(count) if threshold is None else threshold**2
    excess = sum_modalities((scores**2)[None])[0] / limit  # Above 1 at a spot.
    if matched:
        excess = jnp.maximum(excess, _matched(scores, excess) ** 2)
    squares = sum_modalities((residual**2)[None])[0]
    # Where there is no residual, the price is that of a threshold's worth of noise.
    prices = jnp.where(excess > 0, squares.ravel() * power(excess, -1), limit * (sigma**2).mean())
    return Spots(jnp.zeros_like(residual), prices.reshape(squares.shape))


def _chi_square(freedom: jax.Array) -> jax.Array:
    """The quantile `_RARE`, by Wilson and Hilferty's approximation."""
    spread = 2 / (9 * freedom)
    return freedom * (1 - spread + _RARE * jnp.sqrt(spread)) ** 3


def _matched(scores: jax.Array, excess: jax.Array) -> jax.Array:  # (P,)
    """Above 1 where a pixel `(M, P)` is likelier to hold the subject's signature than mere noise.

    The signature is the mean of the spots' scores. It is found by expectation-maximisation, from
    the pixels that stand out in any direction. Knowing it, one test does for the M of them.
    """

    def signature(chances: jax.Array) -> tuple[jax.Array, jax.Array]:
        mean = einsum("mp,p->m", scores, chances) * power(chances.sum(), -1)
        length = jnp.maximum(power((mean**2).sum(), 0.5), _FAINTEST)
        along = einsum("mp,m->p", scores, mean * power((mean**2).sum(), -0.5))
        return along, length

    along, length = signature(jax.nn.sigmoid(14 * (excess - 0.9)))
    for _ in range(_REFINEMENTS):
        along, length = signature(jax.nn.sigmoid(length * (along - length / 2) + _LOG_ODDS))
    return jnp.maximum(along, 0) / (length / 2 - _LOG_ODDS / length)


def _keep_spots(spots: Spots, target: jax.Array, step: jax.Array) -> Spots:
    worth = sum_modalities((target**2)[None]) > step * spots.prices[None]
    return Spots(jnp.where(worth, target, 0), spots.prices)


def _cost(spots: Spots) -> jax.Array:
    return jnp.where(sum_modalities(jnp.abs(spots.heights)[None])[0] > 0, spots.prices, 0).sum()
