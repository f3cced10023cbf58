"""The model's parameters, and the images that they stand for."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from imtl_jax.compiler.traces import on_one_device, storable
from imtl_jax.core.individual import IndividualLayers
from imtl_jax.core.numerics import einsum, flat, outer, product

Factors = tuple[jax.Array, ...]  # one array a spatial mode

FEW = 8  # For so few subjects, making the layers' images would cost more than all their use.


@storable
class Layers(NamedTuple):
    """Subject n's image in modality m is `Σ_r weights[n, r] B[m, r] + S[n]`.

    `B[m, r]` is the outer product of `bases[d][m, :, r]` over the modes d. In the paper's model
    `S[n]` is that of `individual[d][n]`. For an `Individual` kind it differs between modalities,
    and `individual` holds the `kind` and its `parameters`. `decompose` gives it as an image.
    `weights` is `(N, R)`.
    """

    weights: jax.Array  # (N, R)
    bases: Factors  # D arrays (M, p_d, R)
    individual: Any  # `IndividualLayers`, or D arrays (N, p_d) that are zero if there are none


def blank_layers(bases: Factors, subjects: int) -> Layers:
    """Zero weights and individual layers on the given bases."""
    dtype, rank = bases[0].dtype, bases[0].shape[-1]
    individual = tuple(jnp.zeros((subjects, basis.shape[1]), dtype) for basis in bases)
    return Layers(jnp.zeros((subjects, rank), dtype), bases, individual)


def basis_images(bases: Sequence[jax.Array]) -> jax.Array:  # (R, M, p_1, ..., p_D)
    """Every `B[m, r]`: the Khatri-Rao product of the bases."""
    return outer([jnp.moveaxis(basis, -1, 0) for basis in bases])


def population(layers: Layers) -> jax.Array:  # (N, M, p_1, ..., p_D)
    """The part of each image that the shared layers explain."""
    weights, bases, _ = layers
    if len(weights) <= FEW and on_one_device(weights):
        *leading, last = (basis.swapaxes(1, 2) for basis in bases)
        rows = jnp.broadcast_to(outer(leading), (len(weights), *outer(leading).shape))
        return einsum("nmr...,nmrp->nm...p", rows, last[None] * weights[:, None, :, None])
    shared = basis_images(bases)
    return einsum("nr,rp->np", weights, flat(shared)).reshape(-1, *shared.shape[1:])


@jax.jit
def reconstruct(layers: Layers) -> jax.Array:
    """The images `(N, M, p_1, ..., p_D)` that `layers` stand for, missing parts included."""
    return population(layers) + individual_images(layers.individual)


def individual_images(individual: Factors | IndividualLayers) -> jax.Array:
    """Each `S[n]`: `(N, M, p_1, ..., p_D)`, or with 1 for M in the paper's model."""
    if isinstance(individual, IndividualLayers):
        return individual.images()
    return outer(individual)[:, None]


def layer_products(first: Factors, second: Factors) -> np.ndarray:  # (R, R')
    """The inner products of two sets of layers over all modalities, in float64 on the host."""
    pairs = zip(first, second, strict=True)
    grams = [np.asarray(a, float).swapaxes(1, 2) @ np.asarray(b, float) for a, b in pairs]
    return np.prod(grams, axis=0).sum(axis=0)


def basis_grams(bases: Factors) -> jax.Array:  # (M, R, R)
    """`<B[m, r], B[m, q]>`."""
    return product([einsum("mpr,mpq->mrq", basis, basis) for basis in bases])


def basis_energy(bases: Factors) -> jax.Array:  # (M, R)
    """`‖B[m, r]‖²`."""
    return product([jnp.sum(basis * basis, axis=1) for basis in bases])


def population_energy(layers: Layers) -> jax.Array:  # (N, M)
    """`Σ_r w[n, r]² ‖B[m, r]‖²`: the size of the terms, however they cancel. It scales rounding."""
    return einsum("nr,mr->nm", layers.weights**2, basis_energy(layers.bases))


def individual_energy(individual: Factors | IndividualLayers) -> jax.Array:  # (...)
    """`‖S‖²`, the paper's μ², from D arrays `(..., p_d)`; of a kind, its mean over modalities."""
    if isinstance(individual, IndividualLayers):
        return jnp.sum(flat(images := individual.images()) ** 2, axis=1) / images.shape[1]
    return product([jnp.sum(factor * factor, axis=-1) for factor in individual])


def mode_overlaps(bases: Factors, individual: Factors) -> list[jax.Array]:  # D of (N, M, R)
    """The terms, one a mode, whose product is `<B[m, r], S>`."""
    return [einsum("np,mpr->nmr", s, b) for b, s in zip(bases, individual, strict=True)]
