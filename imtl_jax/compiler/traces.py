"""Keeps traced programs in JAX's compile cache, where the user has set one.

That cache is looked up by the traced program, so by itself it spares a new process the compiling
but not the tracing, which for the solver takes ten times as long as a small fit.
"""

import contextlib
import functools
import hashlib
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax

T = TypeVar("T", bound=type)

SUFFIX = ".trace"
_DIGEST_BYTES = 32


def on_one_device(x: jax.Array) -> bool:
    """Whether subjects may be cut into blocks, or be given copies of an array, at no cost."""
    return jax.typeof(x).sharding.mesh.empty


def storable(record: T) -> T:
    """Lets a remembered program return this named tuple."""
    name = f"{record.__module__}.{record.__name__}"
    jax.export.register_namedtuple_serialization(record, serialized_name=name)
    return record


def remembered(function: Callable[..., Any], static: dict[str, Any], given: dict[str, Any]) -> Any:
    """`function(**given, **static)` inside an outermost `jit`, traced once for all processes.

    The function must depend on nothing but its arguments and this package's source. It is simply
    called where that cannot be known, as with a user's function among `static`, and where there is
    no local cache folder or several devices take part. The result cannot be differentiated.
    """
    leaves, tree = jax.tree.flatten(given)
    types = [jax.typeof(leaf) for leaf in leaves]
    folder = _folder()
    alone = all(map(on_one_device, leaves))
    if folder is None or not alone or not _plain(tuple(static.values())):
        return function(**given, **static)

    settings = sorted(item for item in jax.config.values.items() if "cache" not in item[0])
    call = (function.__module__, function.__qualname__, sorted(static.items()), tree, types)
    identity = repr((_source(), jax.__version__, jax.default_backend(), settings, call))
    path = folder / f"{function.__name__}-{hashlib.sha256(identity.encode()).hexdigest()}{SUFFIX}"
    if (exported := _read(path)) is None:
        on_leaves = jax.jit(lambda *flat: function(**jax.tree.unflatten(tree, flat), **static))
        shapes = (jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types)
        exported = jax.export.export(on_leaves)(*shapes)
        _write(path, exported)
    return exported.call(*leaves)


def _folder() -> Path | None:
    settings = jax.config.values
    folder = settings["jax_compilation_cache_dir"]
    if not folder or not settings["jax_enable_compilation_cache"] or "://" in str(folder):
        return None
    return Path(folder) if _source() and jax.sharding.get_abstract_mesh().empty else None


def _plain(value: Any) -> bool:
    """Whether the value's `repr` says all there is to know of it."""
    if isinstance(value, tuple):
        return all(map(_plain, value))
    return value is None or type(value) in (bool, int, float, str)


@functools.cache
def _source() -> str:
    """A digest of the package's code, or nothing where that is not there to read."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest() if files else ""


def _read(path: Path) -> jax.export.Exported | None:
    """None if the file is missing or damaged."""
    try:
        data = path.read_bytes()
        if hashlib.sha256(data[_DIGEST_BYTES:]).digest() != data[:_DIGEST_BYTES]:
            return None
        return jax.export.deserialize(bytearray(data[_DIGEST_BYTES:]))
    except (OSError, ImportError):  # JAX needs `flatbuffers` for it.
        return None


def _write(path: Path, exported: jax.export.Exported) -> None:
    """Atomically, if at all: a full or read-only cache only costs time."""
    with contextlib.suppress(OSError, ImportError):
        data = bytes(exported.serialize())
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            draft = Path(scratch) / "draft"
            draft.write_bytes(hashlib.sha256(data).digest() + data)
            draft.replace(path)
