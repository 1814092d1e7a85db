"""A solve as one JAX primitive, with its rules for shapes, batches, eager calls and lowering.

Tracing a user's function traces no solver. The lowering rule lies outside that trace, so it knows
the platform, and may use double precision whatever the user's setting.
"""

import dataclasses
import functools
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from l1jax import _inputs
from l1jax._compile import device, executor
from l1jax._compile.double import lowered
from l1jax._compile.meshes import has_plain_types
from l1jax._compile.programs import COMPOSITE, program
from l1jax._promotion import promoting
from l1jax._pytree import Pytree, batch_shape, take_trial
from l1jax.drivers.batching.plan import Plan, tree_bytes
from l1jax.drivers.sharding import on_shards

# Two batch axes become one if the copies that this takes fit in this share of the working memory.
COPY_SHARE = 1 / 8


@dataclasses.dataclass(frozen=True)
class Job:
    """What the primitive does with a `Pytree` of one trial or a batch.

    Attributes:
        independent: whether trials may be regrouped, and those of several calls pooled.
        guarded: whether it is part of an eager call's program, as in `device.guarded`.
    """

    plan: Plan
    guarded: bool = dataclasses.field(default=False, kw_only=True)
    independent: ClassVar[bool] = True

    def result(self, batch: Any) -> Any:
        """The shapes and types of one trial's result."""
        raise NotImplementedError

    def run(self, batch: Any) -> Any:
        """The result, through the executor."""
        raise NotImplementedError

    def probe(self, trial: Any) -> Any:
        """Call each piece of the user's code that `run` would call on this trial."""
        raise NotImplementedError

    def __call__(self, batch: Pytree) -> Any:
        """Run it. The result has no derivative."""
        return on_shards(Job.unsharded, self, batch) if self.independent else self.unsharded(batch)

    def unsharded(self, batch: Pytree) -> Any:
        """The same, for trials that stay together."""
        if executor.compiles_on_demand():
            return self.run(batch)
        probed = jax.make_jaxpr(lambda batch: self.probe(take_trial(batch, 0)))(batch)
        if probed.effects or _inputs.is_traced(probed.consts):  # lowering would come too late
            kind = self.plan.device._replace(double=False)
            return self.on(kind).run(lax.stop_gradient(batch))
        return (_bind if has_plain_types(batch) else _bind_on_plain_types)(batch, job=self)

    def on(self, kind: device.Device) -> Self:
        """This job as part of a program for a kind of device."""
        # Nothing guards LAPACK in a caller's program, so a CPU factors no stack of matrices there.
        schedule = "auto" if kind.host and self.plan.schedule == "wide" else self.plan.schedule
        plan = self.plan._replace(device=kind, workers=1, schedule=schedule)
        return dataclasses.replace(self, plan=plan)


def _bind(batch: Pytree, *, job: Job) -> Any:
    leaves, structure = jax.tree.flatten(batch)
    job = dataclasses.replace(job, guarded=device.guarded.value)
    found = _primitive.bind(*leaves, job=job, structure=structure, x64=jax.enable_x64.value)
    return jax.tree.unflatten(jax.tree.structure(job.result(batch)), found)


_bind_on_plain_types = program(_bind, size=COMPOSITE)
_primitive = Primitive("l1jax")
_primitive.multiple_results = True


@_primitive.def_abstract_eval
def _shapes(*types: Any, job: Job, structure: Any, x64: bool) -> list[Any]:
    batch = structure.unflatten(types)
    one, lead = jax.tree.leaves(job.result(batch)), batch_shape(batch)
    return [jax.core.ShapedArray((*lead, *each.shape), each.dtype) for each in one]


@_primitive.def_impl
@promoting
def _run(*leaves: Any, job: Job, structure: Any, x64: bool) -> list[Array]:
    with jax.enable_x64(x64):
        return jax.tree.leaves(job.run(structure.unflatten(leaves)))


def _lower(platform: str, context: Any, *values: Any, job: Job, **parameters: Any) -> Any:
    run = functools.partial(_run, job=job.on(device.describe(platform)), **parameters)
    with device.guarded(job.guarded):
        return lowered(run, platform, parameters["x64"], context, *values)


def _constant(primals: Any, tangents: Any, **parameters: Any) -> tuple[Any, Any]:
    found = _primitive.bind(*primals, **parameters)
    return found, [ad.Zero(jax.typeof(each).to_tangent_aval()) for each in found]


def _batched(
    axis: Any, leaves: Any, axes: Any, *, job: Job, structure: Any, x64: bool
) -> tuple[Any, Any]:
    """The mapped axis becomes the batch axis, or is merged with the one that there is."""
    # An eager `vmap` hands NumPy's arrays over as they are, in whatever precision they have.
    pairs = zip(leaves, axes, strict=True)
    moved = [v if k is None else jnp.moveaxis(jnp.asarray(v), k, 0) for v, k in pairs]
    mapped = {index: v for index, v in enumerate(moved) if axes[index] is not None}
    one = structure.unflatten(
        [jax.ShapeDtypeStruct(jnp.shape(v)[k in mapped :], "f4") for k, v in enumerate(moved)]
    )
    outer, inner, ndims = axis.size, batch_shape(one), [n for _, n in one._ranked_leaves()]

    def call(changed: dict[int, Array]) -> list[Array]:
        batch = structure.unflatten([changed.get(k, v) for k, v in enumerate(moved)])
        with jax.enable_x64(x64):
            return jax.tree.leaves(job(batch))

    def merged(index: int) -> Array:
        value = moved[index] if index in mapped else moved[index][None]
        value = value if value.ndim > ndims[index] + 1 else value[:, None]
        return lax.collapse(jnp.broadcast_to(value, (outer, *inner, *value.shape[2:])), 0, 2)

    varying = [k for k, v in enumerate(moved) if k in mapped or jnp.ndim(v) > ndims[k]]
    if not mapped or (not inner and outer != 0):
        found = call({})
    elif outer != 0 and job.independent and _fits(moved, varying, merged, job.plan):
        found = call({index: merged(index) for index in varying})
        found = [each.reshape(outer, *inner, *each.shape[1:]) for each in found]
    else:
        found = lax.map(call, mapped)
    return found, [0 if mapped else None] * len(found)


def _fits(leaves: Any, indices: list[int], merged: Any, plan: Plan) -> bool:
    after = jax.eval_shape(lambda: [merged(index) for index in indices])
    copies = tree_bytes(after) - tree_bytes([leaves[index] for index in indices])
    return jax.export.is_symbolic_dim(copies) or copies <= COPY_SHARE * plan.max_bytes


mlir.register_lowering(_primitive, functools.partial(_lower, "cpu"), platform="cpu")
mlir.register_lowering(_primitive, functools.partial(_lower, "tpu"), platform="tpu")
mlir.register_lowering(_primitive, functools.partial(_lower, "gpu"))
ad.primitive_jvps[_primitive] = _constant
batching.fancy_primitive_batchers[_primitive] = _batched
