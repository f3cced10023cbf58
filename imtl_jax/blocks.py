"""The block updates of Algorithm 1, for solvers of your own.

Each minimises, over one block with the others fixed,

    L = Σ ‖X[n, m] - Σ_r w[n, r] B[m, r] - S[n]‖² + λ Σ <B[m, r] / ‖B[m, r]‖, S[n]>²

and gives a `Candidate`: the block's new value, and for each subject or modality the gain, by which
that lowers L. All are pure, and run the code that `fit` runs. `observed` is `(N, M)`. Under a
`constraint`, which the layers must meet already, a call descends towards the constrained argmin.
"""

import functools
from collections.abc import Sequence

import chex
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from imtl_jax.core import blocks, checks, updates
from imtl_jax.core.blocks import Candidate
from imtl_jax.core.constraints import Constraint
from imtl_jax.core.layers import Factors, Layers
from imtl_jax.core.subjects import Observations, pool, prepare, project

__all__ = ["Candidate", "basis_block", "best_block", "individual_block", "weights_block"]


@functools.partial(jax.jit, static_argnames="constraint")
def weights_block(
    layers: Layers,
    images: jax.Array,
    *,
    observed: jax.Array | None = None,
    constraint: Constraint = None,
) -> Candidate:
    """The argmin over the weights: `value` `(N, R)` and `gain` `(N,)`. For each subject,

    Σ_q Σ_m <B[m, r], B[m, q]> w[n, q] = Σ_m <X[n, m] - S[n], B[m, r]>

    `layers` are the current ones, and the other arguments are those of `fit`.
    """
    layers, batch = _checked(layers, images, observed, 0, constraint)
    projected = project(batch.images, layers.bases)
    target = updates.weights_target(layers, projected, batch.present)
    normal = updates.weights_normal(layers.bases, batch.present)
    return blocks.weights_block(layers.weights, target, normal, constraint)


@functools.partial(jax.jit, static_argnames=("mode", "constraint"))
def individual_block(
    layers: Layers,
    images: jax.Array,
    mode: int,
    *,
    penalty: ArrayLike = 1.0,
    observed: jax.Array | None = None,
    constraint: Constraint = None,
) -> Candidate:
    """The argmin over one mode s of the individual layers: `value` `(N, p_mode)`, `gain` `(N,)`.

    Let t be the outer product of a subject's other factors, b the factor of `B[m, r]` in this
    mode, and `o[m, r]` the inner product of t with its other factors. Then

        (M ‖t‖² I + λ Σ o² b bᵀ / ‖B‖²) s = Σ_m (X[n, m] - Σ_r w[n, r] B[m, r]) t

    A layer that is zero stays so. `begin` gives one that can move. `mode` counts from 0, and the
    other arguments are as in `weights_block` and `fit`.
    """
    layers, batch = _checked(layers, images, observed, mode, constraint)
    scalar = checks.as_scalar("penalty", penalty, batch.images.dtype)
    given = (batch.total, batch.present, None, scalar, constraint)
    return blocks.individual_block(mode, layers, *given)


@functools.partial(jax.jit, static_argnames=("mode", "constraint"))
def basis_block(
    layers: Layers,
    images: jax.Array,
    mode: int,
    *,
    penalty: ArrayLike = 1.0,
    damping: ArrayLike = 1.0,
    observed: jax.Array | None = None,
    constraint: Constraint = None,
) -> Candidate:
    """A step for one mode b of each modality's bases: `value` `(M, p_mode, R)`, `gain` `(M,)`.

    With G the elementwise product of `WᵀW` and the other modes' Gram matrices, and c the penalty's
    curvature in each layer,

        value = b - ½ ∂L/∂b (G + damping · diag c)⁻¹

    At λ = 0 that is the argmin. Otherwise it has the argmin's stationary points, but may overshoot:
    the gain is then negative, and calls for more `damping`, a number or `(M,)`. The other
    arguments are as in `individual_block`.
    """
    layers, batch = _checked(layers, images, observed, mode, constraint)
    dtype, modalities = batch.images.dtype, batch.images.shape[1]
    damping = jnp.asarray(damping, dtype)
    chex.assert_shape(damping, (modalities,) if damping.ndim else ())
    candidate, _ = blocks.basis_block(
        mode,
        layers,
        pool(batch.images, layers.weights),
        updates.weights_gram(layers.weights, batch.present),
        batch.present,
        checks.as_scalar("penalty", penalty, dtype),
        jnp.broadcast_to(damping, (modalities,)),
        constraint,
    )
    return candidate


def best_block(factors: Factors, candidates: Sequence[Candidate]) -> tuple[Factors, jax.Array]:
    """Maximum block improvement: each subject or modality k moves only in the mode

        argmax_d candidates[d].gain[k]

    and only if that gain is finite and above 0.

    Args:
        factors: `layers.individual` or `layers.bases`.
        candidates: One for each mode.

    Returns:
        The new factors, and the gains `(K,)`.
    """
    factors = tuple(map(jnp.asarray, factors))
    chex.assert_trees_all_equal_shapes(factors, tuple(each.value for each in candidates))
    chex.assert_shape([each.gain for each in candidates], (len(factors[0]),))
    factors = tuple(x.astype(each.value.dtype) for x, each in zip(factors, candidates, strict=True))
    return blocks.best_block(factors, candidates)


def _checked(
    layers: Layers, images: jax.Array, observed: jax.Array | None, mode: int, constraint: Constraint
) -> tuple[Layers, Observations]:
    x, mask = checks.as_images(images, observed)
    subjects, modalities, *sizes = x.shape
    checks.as_switch(getattr(layers.individual, "kind", True), "a block")
    chex.assert_shape(layers.weights, (subjects, None))
    chex.assert_shape(list(layers.bases), [(modalities, p, layers.weights.shape[1]) for p in sizes])
    chex.assert_shape(list(layers.individual), [(subjects, p) for p in sizes])
    chex.assert_scalar_in(mode, 0, len(sizes) - 1)
    if mask is not None:
        chex.assert_shape(mask, (subjects, modalities))
    checks.as_constraint(constraint, sizes)
    return checks.as_layers(layers, x), prepare(x, mask)
