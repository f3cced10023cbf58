"""`LowRank`: an individual layer of a few outer products, with a gain for each modality."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from imtl_jax.core.checks import check_count
from imtl_jax.core.individual import BuiltIn
from imtl_jax.core.layers import Factors
from imtl_jax.core.linear import gram_inverse
from imtl_jax.core.numerics import einsum, flat, outer, power, product, unit
from imtl_jax.core.starts import leading_term
from imtl_jax.core.subjects import sum_modalities

_TRIAL_SWEEPS = 8


class Products(NamedTuple):
    gains: jax.Array  # (M,) of length 1
    factors: Factors  # D arrays (k, p_d); all but the last have rows of length 1


class LowRank(BuiltIn):
    """`rank` outer products that a subject's modalities share, with a gain for each modality.

    `layers.individual.parameters` holds the `gains` `(N, M)`, and D `factors` `(N, rank, p_d)`.
    """

    rank: int

    def __init__(self, rank: int = 1) -> None:
        object.__setattr__(self, "rank", check_count("rank", rank))
        super().__init__(functools.partial(_start, self.rank), _sweep, _image)

    def _asdict(self) -> dict[str, int]:
        return {"rank": self.rank}


def _pattern(factors: Factors) -> jax.Array:  # (p_1, ..., p_D)
    *leading, last = factors
    lines = einsum("kq,kp->qp", flat(outer(leading)), last)
    return lines.reshape([factor.shape[1] for factor in factors])


def _image(products: Products) -> jax.Array:
    pattern = _pattern(products.factors)
    return jax.lax.expand_dims(products.gains, range(1, 1 + pattern.ndim)) * pattern[None]


def _mixed(gains: jax.Array, target: jax.Array) -> jax.Array:  # (p_1, ..., p_D)
    return sum_modalities((flat(target) * gains[:, None])[None]).reshape(target.shape[1:])


def _sweep(products: Products, target: jax.Array, _: object = None) -> Products:
    """Least squares for each mode's factors in turn, and then for the gains."""
    mixed, factors = _mixed(products.gains, target), list(products.factors)
    for mode in range(len(factors)):
        others = [factor for d, factor in enumerate(factors) if d != mode]
        gram = product([einsum("kp,jp->kj", factor, factor) for factor in others])
        lines = flat(jnp.moveaxis(mixed, mode, 0))
        slope = einsum("kq,pq->kp", flat(outer(others)), lines) - einsum(
            "kj,jp->kp", gram, factors[mode]
        )
        inverse = power(gram, -1) if len(gram) == 1 else gram_inverse(gram[None])[0]
        factors[mode] += einsum("kj,jp->kp", inverse, slope)
    *leading, last = factors
    pattern = _pattern(tuple(factors)).ravel()
    gains = jnp.sum(flat(target) * pattern[None], axis=1) * power(jnp.sum(pattern**2), -1)
    lengths = product(
        [power(jnp.sum(x * x, -1, keepdims=True), 0.5) for x in (gains[None], *leading)]
    )
    return Products(unit(gains, 0), (*(unit(factor, 1) for factor in leading), last * lengths))


def _start(rank: int, residual: jax.Array, _: jax.Array) -> Products:
    """The best of a few sweeps from each modality alone, as the gains have local optima."""

    def term(left: jax.Array, _: None) -> tuple[jax.Array, Factors]:
        (*leading, last), size = leading_term(left[None])
        factors = (*leading, last * size[:, None])
        return left - _pattern(factors), tuple(factor[0] for factor in factors)

    def trial(gains: jax.Array) -> tuple[Products, jax.Array]:
        first = Products(gains, jax.lax.scan(term, _mixed(gains, residual), length=rank)[1])
        found = jax.lax.fori_loop(0, _TRIAL_SWEEPS, lambda _, each: _sweep(each, residual), first)
        return found, jnp.sum(_pattern(found.factors) ** 2)

    trials, explained = jax.lax.map(trial, jnp.eye(len(residual), dtype=residual.dtype))
    return jax.tree.map(lambda each: each[explained.argmax()], trials)
