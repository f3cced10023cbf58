"""`jax.jit` for the package's own programs: quicker to compile, and only so many are kept."""

import functools
import inspect
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeVar

import jax

from imtl_jax.compiler import traces

P = ParamSpec("P")
R = TypeVar("R")

# A loaded program holds memory maps. Linux allows a process 65,530, and XLA aborts beyond that.
_KEPT, _MOST_MAPS = 96, 40_000
# These only save time and memory. Those that this version of XLA lacks are left out.
_CPU_OPTIONS = {
    # XLA's older code generator compiles in half the time, and alone vectorises joint reductions.
    # JAX 0.12 no longer has it.
    "xla_cpu_use_fusion_emitters": False,
    # By default a CPU starts every step as early as it can, so all intermediates live at once.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}


first_calls: list[object] = []  # An entry for each program that is being traced and compiled now.


class Program(Generic[P, R]):
    """A jitted function. Under a caller's own transformation it is just `jax.jit`.

    Called directly, each shape gets a `jit` of its own, so that the least recently used can be
    dropped without touching anyone else's.

    Args:
        function: Its parameters can all be given by name.
        static_argnames: As for `jax.jit`.
        remember: Whether to keep its trace in the compile cache: see `traces.remembered`.
        options: Whether to compile it with the options above.
    """

    def __init__(
        self,
        function: Callable[P, R],
        static_argnames: str | Sequence[str] = (),
        remember: bool = False,
        options: bool = True,
    ) -> None:
        functools.update_wrapper(self, function)
        names = [static_argnames] if isinstance(static_argnames, str) else static_argnames
        self.function, self.static = function, tuple(names)
        self.remember, self.options = remember, options
        self.nested = jax.jit(function, static_argnames=self.static)
        self._signature = inspect.signature(function)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        if not _outermost(args, kwargs):  # Only an outermost `jit` takes compiler options.
            return self.nested(*args, **kwargs)
        given = self._signature.bind(*args, **kwargs).arguments
        static = tuple((name, given.pop(name)) for name in self.static if name in given)
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(list(given.values())))
        return _loaded(self, static, shapes)(**given)


def program(function: Any = None, **settings: Any) -> Any:
    """Decorates a function as a `Program`, with or without its other arguments."""
    make: Callable[..., Any] = functools.partial(Program, **settings)
    return make if function is None else make(function)


@functools.lru_cache(_KEPT)
def _loaded(owner: Program, static: tuple[tuple[str, Any], ...], shapes: Hashable) -> Any:
    if _memory_maps() > _MOST_MAPS:
        _loaded.cache_clear()

    def call(**given: Any) -> Any:
        if owner.remember:
            return traces.remembered(owner.function, dict(static), given)
        return owner.function(**given, **dict(static))

    call.__name__ = owner.function.__name__
    return _Loaded(jax.jit(call, compiler_options=_options() if owner.options else None))


class _Loaded:
    """A jitted function that is listed in `first_calls` until its first call returns."""

    def __init__(self, jitted: Callable[..., Any]) -> None:
        self._jitted, self._called = jitted, False

    def __call__(self, **given: Any) -> Any:
        if self._called:
            return self._jitted(**given)
        self._called = True
        first_calls.append(self)
        try:
            return self._jitted(**given)
        finally:
            first_calls.remove(self)


def _memory_maps() -> int:
    """How many this process holds; 0 where the system does not say."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


@functools.cache
def _options() -> dict[str, Any] | None:
    """Those that this XLA knows, as they come and go between releases."""
    known: dict[str, Any] = {}
    for name, value in _CPU_OPTIONS.items() if jax.default_backend() == "cpu" else ():
        try:
            jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known or None


def _outermost(*arguments: Any) -> bool:
    """Whether no transformation reaches this call. Under `jit`, even a constant is traced."""
    leaves = jax.tree.leaves([jax.device_put(False), *arguments])
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
