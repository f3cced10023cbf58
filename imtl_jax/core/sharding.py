"""Lets the compiler place the solver's work when the images' mesh has explicit axes."""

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
    sharding = jax.typeof(images).sharding
    if not sharding.mesh.explicit_axes:
        return call(*args)
    whole, rows = (
        NamedSharding(sharding.mesh, PartitionSpec(*axes)) for axes in ((), sharding.spec[:1])
    )

    def place(part: Any) -> Any:
        if not isinstance(part, Layers):
            return whole
        return Layers._make([rows, (whole,) * len(part.bases), (rows,) * len(part.bases)])

    bare = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), args)
    out = jax.tree.map(place, jax.eval_shape(call, *bare), is_leaf=lambda x: isinstance(x, Layers))
    return jax.sharding.auto_axes(call, axes=sharding.mesh.explicit_axes, out_sharding=out)(*args)
