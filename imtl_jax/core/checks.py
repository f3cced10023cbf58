"""Checks on what callers pass to the core. Shapes are always checked, values outside `jit`."""

import functools
import numbers
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from imtl_jax.core.constraints import Constraint
from imtl_jax.core.individual import Individual, IndividualLayers
from imtl_jax.core.layers import Factors, Layers
from imtl_jax.core.numerics import flat
from imtl_jax.core.subjects import spread
from imtl_jax.shapes import as_mask, check_mask_shape, check_real, check_shape


def fails(condition: Any) -> bool:
    """Whether a condition is known to be false. Under `jit` it may not be known."""
    return not isinstance(condition, jax.core.Tracer) and not condition


def check_count(name: str, value: Any) -> int:
    """Requires a whole number from 1 up."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}")
    return int(value)


def as_scalar(name: str, value: Any, dtype: Any) -> Any:
    """A number from 0 up, in the images' type so that no value causes a new compilation."""
    if isinstance(value, jax.core.Tracer):
        return jnp.asarray(value, dtype)
    if (
        np.ndim(value)
        or np.asarray(value).dtype.kind not in "iuf"
        or not 0 <= np.asarray(value) < np.inf
    ):
        raise ValueError(f"{name} must be a finite number of at least 0, not {value!r}")
    return np.asarray(value, dtype)


def as_constraint(constraint: Any, sizes: Sequence[int] = ()) -> Constraint:
    """None, "nonnegative", or a function that keeps the shape of factors of these sizes."""
    if constraint is None:
        return None
    if isinstance(constraint, str) and constraint == "nonnegative":
        return "nonnegative"
    if not callable(constraint):
        raise ValueError(
            "constraint must be None, 'nonnegative' or a function that projects one factor, "
            f"not {constraint!r}"
        )
    if not isinstance(constraint, Hashable):  # `jit` tells constraints apart by their hash.
        constraint = functools.partial(constraint)
    for size in sizes:
        found = jax.eval_shape(constraint, jax.ShapeDtypeStruct((size,), np.float32))
        if getattr(found, "shape", None) != (size,):
            raise ValueError(f"constraint must keep a factor's shape ({size},), but gave {found}")
    return constraint


def as_switch(individual: Any, user: str) -> bool:
    """`individual`, for a `user` that knows only the paper's layer."""
    if isinstance(found := as_individual(individual), Individual):
        raise ValueError(f"{user} goes only with individual=True or False")
    return found


def as_individual(
    individual: Any, constraint: Any = None, schedule: str = "fast"
) -> bool | Individual:
    """True, False or a kind. A kind's weights are in closed form, which no constraint allows."""
    if isinstance(individual, Individual):
        if constraint is not None or schedule != "fast":
            what = "constraint" if constraint is not None else f"schedule={schedule!r}"
            raise ValueError(f"{what} goes only with individual=True or False")
        return individual
    if not isinstance(individual, bool | np.bool_ | None):
        hint = (
            f"; for that rank, give LowRank({individual})"
            if isinstance(individual, numbers.Integral) and int(individual) > 0
            else ""
        )
        raise ValueError(
            f"individual must be True, False, Sparse(), LowRank(k) or an Individual, not "
            f"{individual!r}{hint}"
        )
    return bool(individual)


def as_images(images: Any, observed: Any) -> tuple[jax.Array, jax.Array | None]:
    """Images as float32, or as float64 if they are and JAX allows it; and a boolean mask."""
    if np.ma.is_masked(images):
        raise ValueError("pass a masked array as images.data, with observed=~images.mask")
    if not isinstance(images, jax.Array):
        images = np.asarray(images)
    check_shape(images.shape)
    check_real(images.dtype)
    wide = images.dtype.kind == "f" and images.dtype.itemsize >= 8
    dtype = jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)
    if images.dtype != dtype:
        with np.errstate(over="ignore"):  # `explain_failure` names the subject.
            images = images.astype(dtype)
    if observed is not None:
        traced = isinstance(observed, jax.core.Tracer)  # Then its values cannot be checked.
        if isinstance(observed, jax.Array) and (traced or observed.dtype == bool):
            observed = observed.astype(bool)
        else:
            observed = as_mask(np.asarray(observed))
        check_mask_shape(observed.shape, images.shape)
        check_observed(observed)
    return images, observed


def check_observed(observed: Any) -> None:
    """Requires something observed of each subject."""
    if fails((anything := flat(observed).any(axis=1)).all()):
        raise ValueError(f"subject {int(anything.argmin())} has nothing observed")


def check_pixels(images: Any, observed: Any) -> None:
    """Requires every observed pixel to be finite."""
    finite = (jnp if isinstance(images, jax.Array) else np).isfinite(images)
    if observed is not None:
        finite = finite | ~spread(observed, images)
    if fails((finite := flat(finite).all(axis=1)).all()):
        raise ValueError(
            f"subject {int(finite.argmin())} has a pixel that is NaN, infinite or too "
            f"large for {images.dtype}. Mark missing pixels with observed=."
        )


def explain_failure(ok: jax.Array | bool, images: jax.Array, observed: jax.Array | None) -> None:
    """Outside `jit`, names the subject to blame for a result that is not finite."""
    if not fails(ok):
        return
    check_pixels(images, observed)
    raise ValueError(
        "the result is not finite: the given layers or the constraint's results are not, or the "
        f"penalty or pixels as large as {float(jnp.nanmax(jnp.abs(images))):.1e} overflow "
        f"{images.dtype} and need scaling down"
    )


def as_bases(bases: Sequence[Any], images: jax.Array) -> Factors:
    """Bases that suit the images, in their type."""
    shapes = [np.shape(basis) for basis in bases]
    if not shapes or any(len(s) != 3 or s[::2] != shapes[0][::2] for s in shapes):
        raise ValueError(f"bases must be D arrays of shape (M, p_d, R), not of shapes {shapes}")
    expected = (shapes[0][0], *(shape[1] for shape in shapes))
    if images.shape[1:] != expected:
        raise ValueError(
            f"the bases are for images of shape {expected}, but these have shape {images.shape[1:]}"
        )
    return tuple(jnp.asarray(basis, images.dtype) for basis in bases)


def as_layers(layers: Layers, images: jax.Array) -> Layers:
    """Layers that suit the images, in their type."""
    bases = as_bases(layers.bases, images)
    if isinstance(layers.individual, IndividualLayers):
        counts = {len(x) for x in jax.tree.leaves((layers.weights, layers.individual))}
        if counts != {len(images)}:
            raise ValueError(
                f"the layers are of {min(counts)} subjects, but there are {len(images)} images. "
                "For other subjects' layers, use encode."
            )
        return Layers(jnp.asarray(layers.weights, images.dtype), bases, layers.individual)
    rows = [jnp.asarray(x, images.dtype) for x in (layers.weights, *layers.individual)]
    expected = [(len(images), size) for size in (bases[0].shape[-1], *images.shape[2:])]
    if [x.shape for x in rows] != expected:
        raise ValueError(
            f"for these images the weights and individual factors must have shapes {expected}, "
            f"not {[x.shape for x in rows]}. For other subjects' layers, use encode."
        )
    return Layers(rows[0], bases, tuple(rows[1:]))
