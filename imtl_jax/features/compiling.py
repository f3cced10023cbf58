"""Compiles the work on large images so that it holds little memory at a time."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# By default a CPU starts every step as early as it can, so all of a subject's maps live at once.
_FRUGAL = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
_SMALL_BYTES = 2**18  # Up to here a subject's maps fit the processor's cache even so.


def suited_to(images: jax.Array, function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """The jitted `function`, on the schedule that is quicker for images `(N, M, p_1, ..., p_D)`."""
    if isinstance(images, jax.core.Tracer):  # Only an outermost `jit` takes compiler options.
        return function
    return frugal(function) if images.nbytes > _SMALL_BYTES * len(images) else function


@functools.cache
def frugal(function: Callable[..., jax.Array]) -> Any:
    """`function` jitted with the frugal schedule, or without where XLA does not offer it."""
    options = _FRUGAL if jax.default_backend() == "cpu" else None
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:  # XLA's options come and go between releases.
        options = None
    return jax.jit(function, compiler_options=options)
