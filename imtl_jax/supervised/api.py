"""The variants as plain JAX functions: their arguments and checks."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from imtl_jax.core import checks
from imtl_jax.core.sharding import following
from imtl_jax.supervised.model import SupervisedModel, outputs
from imtl_jax.supervised.variants import VARIANTS, Labelled, SupervisedResult

if TYPE_CHECKING:
    import optax


def fit_supervised(
    key: jax.Array,
    bases: Sequence[ArrayLike],
    images: ArrayLike,
    targets: ArrayLike,
    *,
    validation: tuple[ArrayLike, ArrayLike],
    variant: Literal["joint", "sdr", "hierarchical"],
    classes: int | None,
    observed: ArrayLike | None = None,
    observed_val: ArrayLike | None = None,
    penalty: ArrayLike = 1.0,
    individual: bool = True,
    trade_off: ArrayLike | None = None,
    steps: int = 60,
    optimiser: "optax.GradientTransformation | None" = None,
    rate: ArrayLike = 1.0,
) -> SupervisedResult:
    """Trains a response-aware variant from unsupervised bases. Pure: it works under `jit`.

    If training diverges, the result says so and holds the best model from before that, at worst
    the start. Outside `jit` there is also a warning.

    Args:
        key: Seeds the start and the batches.
        bases: From `fit`.
        images: `(N, M, p_1, ..., p_D)`.
        targets: `(N,)` class numbers from 0, or responses.
        validation: Other images and their targets, which decide when to stop.
        variant: Which to train.
        classes: How many classes there are; None for a response.
        observed: As in `fit`.
        observed_val: The same for the validation images.
        penalty: As in `fit`. Only "joint" encodes individual layers, and so reads it.
        individual: True or False. False makes "joint" a supervised CP decomposition.
        trade_off: The weight of the decomposition's objective beside the prediction loss, in units
            of the squared error that `bases` leave: 10 for "joint", 0 for "hierarchical". "sdr"
            trains no bases, and takes none.
        steps: The most batches to train on.
        optimiser: Any of optax's, in place of Adam with a small rate for each part. Its parameters
            are a dict of "coef", "intercept" and whichever of "bases" and "filters" are learned.
            Each new object compiles anew.
        rate: Multiplies every update.
    """
    # Optax is slow to import, and only training needs it.
    import optax

    from imtl_jax.supervised.fitting import fit_variant

    check_variant("variant", variant)
    if classes is not None and checks.check_count("classes", classes) < 2:
        raise ValueError("classes must be at least 2, or None for a response")
    chosen, individual = VARIANTS[variant], checks.as_switch(individual, "fit_supervised")
    if trade_off is not None and "bases" not in chosen.learns:
        raise ValueError(f"the {variant} variant trains no bases, so it takes no trade_off")
    if not isinstance(optimiser, optax.GradientTransformation | None):
        raise ValueError(f"optimiser must be like optax.adam(0.01), not {optimiser!r}")
    training = _labelled(images, observed, targets, classes)
    held_out = _labelled(validation[0], observed_val, validation[1], classes)
    checks.as_bases(bases, held_out.images)
    dtype = training.images.dtype
    penalty = checks.as_scalar("penalty", penalty, dtype)
    result = following(
        training.images,
        fit_variant,
        key,
        checks.as_bases(bases, training.images),
        training,
        held_out._replace(images=held_out.images.astype(dtype)),
        penalty if individual and chosen.individual else None,
        checks.as_scalar("trade_off", chosen.trade_off if trade_off is None else trade_off, dtype),
        checks.as_scalar("rate", rate, dtype),
        variant=chosen,
        classes=int(classes or 0),
        steps=checks.check_count("steps", steps),
        optimiser=optimiser,
    )
    if checks.fails(~result.diverged):
        if not np.isfinite(result.losses[0]):
            checks.explain_failure(False, training.images, training.observed)
        warnings.warn(
            f"the {variant} variant diverged; keeping the best model from before that",
            RuntimeWarning,
            stacklevel=2,
        )
    return result


def predict_supervised(
    model: SupervisedModel, images: ArrayLike, *, observed: ArrayLike | None = None
) -> jax.Array:
    """A variant's logits `(N, classes)`, or its responses `(N, 1)`. Pure and differentiable.

    `model` is that of a result of `fit_supervised`, whose arguments the others are.
    """
    x, mask = checks.as_images(images, observed)
    checks.as_bases(model.bases, x)
    result = following(x, outputs, model, x.astype(model.coef.dtype), mask)
    checks.explain_failure(jnp.isfinite(result).all(), x, mask)
    return result


def check_variant(name: str, variant: Any) -> None:
    if not isinstance(variant, str) or variant not in VARIANTS:
        raise ValueError(f"{name} must be one of {tuple(VARIANTS)}, not {variant!r}")


def _labelled(images: Any, observed: Any, targets: Any, classes: int | None) -> Labelled:
    x, mask = checks.as_images(images, observed)
    if np.shape(targets) != (len(x),):
        raise ValueError(
            f"{len(x)} subjects need targets of shape ({len(x)},): {np.shape(targets)}"
        )
    checks.check_pixels(x, mask)
    if not isinstance(targets, jax.core.Tracer):
        values = np.asarray(targets)
        fine = np.isfinite(values) if classes is None else np.isin(values, range(classes))
        if not fine.all():
            wanted = "finite" if classes is None else f"a class number below {classes}"
            raise ValueError(f"the target of subject {fine.argmin()} is not {wanted}")
    return Labelled(x, mask, jnp.asarray(targets, x.dtype if classes is None else jnp.int32))
