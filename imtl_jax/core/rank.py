"""The number of shared layers, by the error on pixels that the fit did not see."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from imtl_jax.compiler.program import program
from imtl_jax.core import checks, solver
from imtl_jax.core.api import MAX_ITER, TOL, start_keys
from imtl_jax.core.cohort import Resident
from imtl_jax.core.constraints import Constraint
from imtl_jax.core.layers import blank_layers
from imtl_jax.core.numerics import epsilon, flat
from imtl_jax.core.passes import squared_errors
from imtl_jax.core.sharding import following
from imtl_jax.core.starts import start_bases
from imtl_jax.core.state import Structure
from imtl_jax.core.subjects import prepare, spread

_HELD_OUT = 0.1
_MARGIN = 2  # standard errors by which a larger rank must be better


class RankChoice(NamedTuple):
    """What `choose_rank` returns. `plots.rank` draws it."""

    rank: int
    ranks: np.ndarray  # (K,) rising
    errors: np.ndarray  # (K,) the mean squared error of a held-out pixel
    standard_errors: np.ndarray  # (K,) of each error's excess over the least, across subjects


def choose_rank(
    key: jax.Array,
    images: ArrayLike,
    *,
    ranks: Iterable[int] = range(1, 13),
    penalty: ArrayLike = 1.0,
    individual: bool = True,
    constraint: Constraint = None,
    observed: ArrayLike | None = None,
    starts: int = 2,
) -> RankChoice:
    """The smallest rank that predicts held-out pixels about as well as any.

    A random tenth of the observed pixels is hidden, and each rank is fitted to the rest. "About"
    means within two standard errors, or within rounding. If the choice is the largest of `ranks`,
    a larger one may be better still. One compiled program serves all ranks, each at the cost of
    the largest. The choice is made on the host, not under `jit`.

    Args:
        key: Seeds the hidden pixels and the starts.
        images: `(N, M, p_1, ..., p_D)`, of two or more subjects.
        ranks: The candidates.
        starts: For each rank. A poor local minimum would make the next rank look needed.
        individual: True or False, as in `fit`.
        penalty, constraint, observed: As in `fit`.
    """
    x, mask = checks.as_images(images, observed)
    if not isinstance(ranks, Iterable):
        raise ValueError(f"ranks must list the candidates, such as range(1, 9), not {ranks!r}")
    tried = np.array(sorted({checks.check_count("each rank", rank) for rank in ranks}), np.int32)
    if not len(tried) or len(x) < 2:
        raise ValueError("choose_rank needs at least one rank and two subjects")
    individual = checks.as_switch(individual, "choose_rank")
    model = Structure(individual, checks.as_constraint(constraint, x.shape[2:]), masked=True)
    given = (key, x, mask, tried, checks.as_scalar("penalty", penalty, x.dtype))
    options = {"top": int(tried[-1]), "starts": checks.check_count("starts", starts)}
    found = following(x, _held_out_errors, *given, model=model, **options)
    squares, count, energy = (np.asarray(each, float) for each in found)
    checks.explain_failure(bool(np.isfinite(squares).all()), x, mask)
    if not count:
        raise ValueError(f"images of shape {x.shape} have too few pixels to hold some out")

    errors = squares.sum(axis=1) / count
    excess = squares - squares[errors.argmin()]
    standard = excess.std(axis=1, ddof=1) * len(x) ** 0.5 / count
    rounding = (100 * epsilon(x)) ** 2 * energy / count
    good = errors - errors.min() <= _MARGIN * standard + rounding
    return RankChoice(int(tried[good.argmax()]), tried, errors, standard)


@program(static_argnames=("model", "top", "starts"))
def _held_out_errors(
    key: jax.Array,
    images: jax.Array,
    observed: jax.Array | None,
    ranks: jax.Array,
    penalty: jax.Array,
    model: Structure,
    top: int,
    starts: int,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Each rank's and subject's squared error `(K, N)`; the held-out pixels' number and energy."""
    mask_key, start_key = jax.random.split(key)
    drawn = jax.random.bits(mask_key, (images.size,), jnp.uint8) < round(256 * _HELD_OUT)
    hidden, kept = drawn.reshape(images.shape), ~drawn.reshape(images.shape)
    if observed is not None:
        hidden, kept = hidden & spread(observed, images), kept & spread(observed, images)
    cohort, tol = Resident(prepare(images, kept)), jnp.asarray(TOL, images.dtype)

    def from_start(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        bases = start_bases(key, cohort, top, model.constraint)

        def at_rank(rank: jax.Array) -> tuple[jax.Array, jax.Array]:
            # The start's first layers do not depend on its later ones, and a zero layer stays so.
            used = (jnp.arange(top, dtype=rank.dtype) < rank).astype(images.dtype)[None, None]
            blank = blank_layers(tuple(basis * used for basis in bases), len(images))
            state = solver.begin_at(cohort, blank, model, MAX_ITER, fresh=True)
            result = solver.solve(cohort, state, penalty, tol)
            return result.objective, squared_errors(result.layers, images, hidden)

        return jax.lax.map(at_rank, ranks)

    objectives, squares = jax.lax.map(from_start, start_keys(start_key, starts))
    best = squares[jnp.nanargmin(objectives, axis=0), jnp.arange(len(ranks))]
    return best, flat(hidden).sum(dtype=images.dtype), jnp.sum(jnp.where(hidden, images, 0) ** 2)
