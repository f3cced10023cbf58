"""Lets the compiler place the solver's work when an argument's mesh has explicit axes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec

from imtl_jax.core.layers import Layers


def following(images: Any, function: Callable[..., Any], *args: Any, **static: Any) -> Any:
    """Calls `function`, giving any `Layers` in its result rows sharded like the images' subjects.

    With automatic axes, or none, that is a plain call.
    """
    call = functools.partial(function, **static)
    meshes = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(args))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return call(*args)
    over_subjects = jax.typeof(images).sharding.spec[:1]
    whole, rows = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in ((), over_subjects))

    def place(part: Any) -> Any:
        if not isinstance(part, Layers):
            return whole
        return Layers._make(
            [rows, (whole,) * len(part.bases), jax.tree.map(lambda _: rows, part.individual)]
        )

    bare = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), args)
    out = jax.tree.map(place, jax.eval_shape(call, *bare), is_leaf=lambda x: isinstance(x, Layers))
    return jax.sharding.auto_axes(call, axes=mesh.explicit_axes, out_sharding=out)(*args)
