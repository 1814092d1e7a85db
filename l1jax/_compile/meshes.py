"""Lets programs take arrays that are sharded over a mesh's explicit axes, as `jax.make_mesh` gives.

Such axes are part of an array's type, which a loop that starts from plain zeros cannot keep, and
which leaves a product over a sharded axis undefined. On automatic axes the compiler settles both.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AxisType, PartitionSpec


def on_automatic_axes(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function on tracers. A result's axis is sharded like an argument's of its length."""
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(arguments)]
    types = [each for each in types if AxisType.Explicit in each.sharding.mesh.axis_types]
    if not types:
        return function(*arguments)
    names = {
        n: name for t in types for n, name in zip(t.shape, t.sharding.spec, strict=False) if name
    }

    def spec(result: Any) -> PartitionSpec:
        axis = next((axis for axis, length in enumerate(result.shape) if length in names), None)
        return (
            PartitionSpec()
            if axis is None
            else PartitionSpec(*[None] * axis, names[result.shape[axis]])
        )

    with jax.sharding.use_abstract_mesh(types[0].sharding.mesh):
        whole = jax.sharding.auto_axes(function, out_sharding=PartitionSpec())
        specs = jax.tree.map(spec, jax.eval_shape(whole, *arguments))
        return jax.sharding.auto_axes(function, out_sharding=specs)(*arguments)
