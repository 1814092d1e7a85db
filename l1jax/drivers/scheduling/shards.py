"""Runs a batch that is sharded over several devices where it is, and leaves the results there."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from l1jax import _inputs
from l1jax._programs import COMPOSITE, program
from l1jax._pytree import Pytree, batch_axes
from l1jax.drivers.scheduling.plan import Plan


class Split(NamedTuple):
    """A mesh, and those of its axes along which the trials are divided."""

    mesh: Any
    axes: Any


def find_split(batch: Pytree) -> Split | None:
    """How the batch's data is sharded, if it is on several devices."""
    splits = []
    for leaf, ndim in zip(jax.tree.leaves(batch), batch._leaf_ndims(), strict=True):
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


def on_shards(function: Callable[[Any, Plan], Any], batch: Pytree, plan: Plan, split: Split) -> Any:
    """`function(share, plan)` on each device's share. Devices never wait for each other."""
    specs = _specs(batch, split)

    def place(leaf: Any, spec: PartitionSpec) -> Any:
        sharding = NamedSharding(split.mesh, spec)
        if isinstance(split.mesh, jax.sharding.Mesh):
            return jax.device_put(leaf, sharding)
        explicit = AxisType.Explicit in split.mesh.axis_types
        return jax.sharding.reshard(leaf, sharding) if explicit else leaf

    return _mapped(jax.tree.map(place, batch, specs), function=function, plan=plan, split=split)


def _specs(batch: Pytree, split: Split) -> Any:
    return jax.tree.map(
        lambda _, axis: PartitionSpec(*([split.axes] if axis == 0 else [])),
        batch,
        batch_axes(batch),
    )


@program(size=COMPOSITE)
def _mapped(batch: Pytree, *, function: Callable, plan: Plan, split: Split) -> Any:
    return jax.shard_map(
        lambda share: function(share, plan),
        mesh=split.mesh,
        in_specs=(_specs(batch, split),),
        out_specs=PartitionSpec(split.axes),
        check_vma=False,
    )(batch)
