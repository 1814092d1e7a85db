"""Runs a batch that is sharded over several devices where it is, and leaves the results there."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from l1jax import _inputs
from l1jax._compile.programs import COMPOSITE, program
from l1jax._pytree import Pytree, batch_axes, batch_shape


class Split(NamedTuple):
    """A mesh, and those of its axes along which the trials are divided."""

    mesh: Any
    axes: Any


def _find_split(batch: Pytree) -> Split | None:
    """How the batch's data is sharded, if it is on several devices."""
    splits = []
    for leaf, ndim in batch._ranked_leaves():
        traced = _inputs.is_traced(leaf)
        sharding = jax.typeof(leaf).sharding if traced else getattr(leaf, "sharding", None)
        if not isinstance(sharding, NamedSharding) or sharding.mesh.size < 2:
            continue
        mesh, batched = sharding.mesh, np.ndim(leaf) > ndim
        if AxisType.Manual in mesh.axis_types:  # this is one device's share already
            return None
        axes = next(iter(sharding.spec), None) if batched else None
        if traced and batched and AxisType.Explicit not in mesh.axis_types:  # it cannot be seen
            axes = mesh.axis_names if len(leaf) % mesh.size == 0 else None
        splits.append(Split(mesh, axes))
    return next((split for split in splits if split.axes), splits[0] if splits else None)


def on_shards(function: Callable[[Any, Any], Any], static: Any, batch: Pytree) -> Any:
    """`function(static, share)` on each device's share, or on all if it is not a sharded batch.

    Devices never wait for each other.
    """
    if not batch_shape(batch) or (split := _find_split(batch)) is None:
        return function(static, batch)
    if isinstance(split.mesh, jax.sharding.Mesh):
        # Outside `jit` and the mesh's own context, JAX has gradients on automatic axes only.
        if _is_eager_derivative(batch) and jax.sharding.get_abstract_mesh().empty:
            automatic = (AxisType.Auto,) * len(split.mesh.axis_names)
            split = split._replace(mesh=split.mesh.update(axis_types=automatic))
        batch = jax.tree.map(_placed, batch, _shardings(batch, split))
    return _mapped(batch, function=function, static=static, split=split)


def _is_eager_derivative(batch: Pytree) -> bool:
    return _inputs.is_traced(batch) and not _inputs.is_traced(lax.stop_gradient(batch))


def _placed(array: Any, sharding: NamedSharding) -> Any:
    with jax.ensure_compile_time_eval():
        return array if _inputs.is_traced(array) else jax.device_put(array, sharding)


def _shardings(batch: Pytree, split: Split) -> Any:
    return jax.tree.map(lambda spec: NamedSharding(split.mesh, spec), _specs(batch, split))


def _specs(batch: Pytree, split: Split) -> Any:
    return jax.tree.map(
        lambda _, axis: PartitionSpec(*([split.axes] if axis == 0 else [])),
        batch,
        batch_axes(batch),
    )


@program(size=COMPOSITE, sharding=True)
def _mapped(batch: Pytree, *, function: Callable, static: Any, split: Split) -> Any:
    if AxisType.Explicit in split.mesh.axis_types:
        batch = jax.sharding.reshard(batch, _shardings(batch, split))
    return jax.shard_map(
        lambda share: function(static, share),
        mesh=split.mesh,
        in_specs=(_specs(batch, split),),
        out_specs=PartitionSpec(split.axes),
        check_vma=False,
    )(batch)
