"""Lets programs take arrays whose types say how they lie on a mesh.

A loop that starts from plain zeros cannot keep such a type. So a program works on plain types, and
its results get theirs back.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AxisType, ManualAxisType, PartitionSpec

# The identity, which changes the axes of `shard_map` along which an array is said to vary.
_retype = Primitive("retype")
mlir.register_lowering(_retype, lambda context, array, **_: [array])
ad.deflinear(_retype, lambda cotangent, *, old, new: [_retype.bind(cotangent, old=new, new=old)])
batching.defvectorized(_retype)


@_retype.def_abstract_eval
def _retyped(array: Any, *, old: frozenset[Any], new: frozenset[Any]) -> Any:
    sharding = array.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    return array.update(sharding=sharding, manual_axis_type=ManualAxisType(varying=new))


def has_plain_types(tree: Any) -> bool:
    """Whether no array's type says that it differs from device to device."""
    return not any(_varying(v) or any(jax.typeof(v).sharding.spec) for v in jax.tree.leaves(tree))


def on_plain_types(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function on tracers, under `jit`."""
    varying = frozenset().union(*map(_varying, jax.tree.leaves(arguments)))
    if not varying:
        return _on_automatic_axes(function, *arguments)

    def vary(array: Any) -> Any:  # so that gradients are summed over the devices that share it
        return lax.pcast(array, tuple(varying - _varying(array)), to="varying")

    @jax.checkpoint  # a value that is kept for the backward pass needs its true type
    def call(*arguments: Any) -> Any:
        plain = jax.tree.map(lambda a: _retype.bind(a, old=varying, new=frozenset()), arguments)
        found = _on_automatic_axes(function, *plain)
        return jax.tree.map(lambda a: _retype.bind(a, old=_varying(a), new=varying), found)

    return call(*jax.tree.map(vary, arguments))


def _varying(array: Any) -> frozenset[Any]:
    return jax.typeof(array).manual_axis_type.varying


def _on_automatic_axes(function: Callable[..., Any], *arguments: Any) -> Any:
    """There the compiler shards. A result's axis is sharded like an argument's of its length."""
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
