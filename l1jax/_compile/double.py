"""Calls a function in 64-bit mode from any trace, with derivatives.

Inside a trace, `jax.enable_x64` does not last: later transformations replay the operations with the
mode off. So the call is a primitive whose rules only record each transformation. They are applied
when it is lowered.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir

from l1jax._compile import device
from l1jax._compile.meshes import has_plain_types
from l1jax._compile.programs import SOLVER, program
from l1jax._promotion import promoting


class Options(NamedTuple):
    """How a call is made.

    Attributes:
        shared: the leaves that make a batch worth running side by side on a CPU, unless it maps
            them. Otherwise its trials run in turn there.
        switch: the leaf, a flag, that lets the function take its shortcut. The choice is made
            outside any derivative, which thus stores nothing for the other branch. In a batch of
            flags, none counts.
        warning: the text and category for an eager call that turns numbers into NaN.
    """

    shared: tuple[int, ...] = ()
    switch: int | None = None
    warning: tuple[str, type[Warning]] | None = None


def in_double(function: Callable[..., Any], like: Any, options: Options, *arguments: Any) -> Any:
    """`function(*arguments, shortcut=…)`, whose result has the shapes and types of `like`.

    It must be hashable, and close over no array.
    """
    leaves, structure = jax.tree.flatten(arguments)
    results, result_structure = jax.tree.flatten(like)
    bind = _bind if has_plain_types(leaves) else _bind_on_plain_types
    found = bind(
        leaves, function=_Flat(function, structure), types=_types(results), options=options
    )
    return jax.tree.unflatten(result_structure, found)


def lowered(
    function: Callable[..., Any], platform: str, x64: bool, context: Any, *values: Any
) -> Any:
    """A lowering rule for a flat function, which may use the platform's double precision."""
    kind = device.describe(platform)

    def traced(*leaves: Any) -> list[Array]:
        with device.target(kind):
            return jax.jit(function)(*leaves)

    # In 64-bit mode an export's sizes have 64 bits too.
    with jax.enable_x64(kind.double or x64):
        size = ir.RankedTensorType.get((), ir.IntegerType.get_signless(32 << jax.enable_x64.value))
        sizes = [stablehlo.convert(size, value) for value in context.dim_var_values]
        return mlir.lower_fun(traced)(context.replace(dim_var_values=sizes), *values)


def _types(arrays: Any) -> tuple[jax.ShapeDtypeStruct, ...]:
    return tuple(jax.ShapeDtypeStruct(each.shape, each.dtype) for each in arrays)


def _replaced(values: Any, indices: tuple[int, ...], others: Any) -> list[Any]:
    changed = dict(zip(indices, others, strict=True))
    return [changed.get(index, value) for index, value in enumerate(values)]


@dataclasses.dataclass(frozen=True)
class _Flat:
    function: Callable[..., Any]
    structure: Any

    def __call__(self, *leaves: Any, shortcut: bool) -> list[Array]:
        return jax.tree.leaves(self.function(*self.structure.unflatten(leaves), shortcut=shortcut))


@dataclasses.dataclass(frozen=True)
class _Tangent:
    """Takes the arguments, and then the tangents of those that change."""

    function: Any
    changed: tuple[int, ...]

    def __call__(self, *leaves: Any, shortcut: bool) -> list[Array]:
        primals, tangents = leaves[: -len(self.changed)], leaves[-len(self.changed) :]

        def of_changed(*values: Any) -> list[Array]:
            return self.function(*_replaced(primals, self.changed, values), shortcut=shortcut)

        return jax.jvp(of_changed, tuple(primals[k] for k in self.changed), tangents)[1]


@dataclasses.dataclass(frozen=True)
class _Transposed:
    """Takes the arguments, with a dummy for each linear one, and then the cotangents."""

    function: Any
    linear: tuple[int, ...]
    count: int
    types: tuple[Any, ...]

    def __call__(self, *leaves: Any, shortcut: bool) -> list[Array]:
        def of_linear(*values: Any) -> list[Array]:
            return self.function(
                *_replaced(leaves[: self.count], self.linear, values), shortcut=shortcut
            )

        return list(jax.linear_transpose(of_linear, *self.types)(list(leaves[self.count :])))


@dataclasses.dataclass(frozen=True)
class _Mapped:
    function: Any
    mapped: tuple[int, ...]
    in_turn: bool

    def __call__(self, *leaves: Any, shortcut: bool) -> list[Array]:
        in_turn = self.in_turn and device.describe().serial

        def one(rows: Any) -> list[Array]:
            return self.function(*_replaced(leaves, self.mapped, rows), shortcut=shortcut)

        rows = [leaves[index] for index in self.mapped]
        return lax.map(one, rows) if in_turn else jax.vmap(one)(rows)


def _bind(leaves: Any, **parameters: Any) -> list[Array]:
    return _primitive.bind(*leaves, **parameters)


_bind_on_plain_types = program(_bind, size=SOLVER)
_primitive = Primitive("in_double")
_primitive.multiple_results = True
_primitive.def_abstract_eval(
    lambda *_, types, **__: [jax.core.ShapedArray(each.shape, each.dtype) for each in types]
)


@program(size=SOLVER)
def _compiled(leaves: Any, *, function: Any, shortcut: bool) -> list[Array]:
    return function(*leaves, shortcut=shortcut)


@_primitive.def_impl
@promoting
def _run(*leaves: Any, function: Any, types: Any, options: Options) -> list[Array]:
    with jax.enable_x64(device.describe().double or jax.enable_x64.value):
        shortcut = options.switch is not None and bool(leaves[options.switch])
        found = _compiled(leaves, function=function, shortcut=shortcut)
    if options.warning and _has_nan(found) and not _has_nan(leaves):
        warnings.warn(*options.warning, stacklevel=2)
    return found


def _has_nan(arrays: Any) -> bool:
    return any(np.isnan(np.asarray(each)).any() for each in arrays)


def _lower(
    platform: str, context: Any, *values: Any, function: Any, options: Options, **_: Any
) -> Any:
    @promoting
    def flat(*leaves: Any) -> list[Array]:
        short, long = (functools.partial(function, *leaves, shortcut=way) for way in (True, False))
        return long() if options.switch is None else lax.cond(leaves[options.switch], short, long)

    return lowered(flat, platform, jax.enable_x64.value, context, *values)


def _jvp(primals: Any, tangents: Any, *, function: Any, **parameters: Any) -> tuple[Any, Any]:
    found = _bind(primals, function=function, **parameters)
    changed = tuple(
        index
        for index, tangent in enumerate(tangents)
        if not isinstance(tangent, ad.Zero) and tangent.dtype != jax.dtypes.float0
    )
    if not changed:
        return found, [ad.Zero(jax.typeof(each).to_tangent_aval()) for each in found]
    leaves = *primals, *(tangents[index] for index in changed)
    return found, _bind(leaves, function=_Tangent(function, changed), **parameters)


def _transpose(cotangents: Any, *leaves: Any, function: Any, types: Any, options: Options) -> Any:
    linear = tuple(index for index, leaf in enumerate(leaves) if ad.is_undefined_primal(leaf))
    types = _types(leaves[index].aval for index in linear)
    known = _replaced(leaves, linear, [np.int32(0)] * len(linear))
    function = _Transposed(function, linear, len(leaves), types)
    given = *known, *map(ad.instantiate_zeros, cotangents)
    found = _bind(given, function=function, types=types, options=options)
    return _replaced([None] * len(leaves), linear, found)


def _batched(
    axis: Any, leaves: Any, axes: Any, *, function: Any, types: Any, options: Options
) -> Any:
    if mapped := tuple(index for index, k in enumerate(axes) if k is not None):
        leaves = [jnp.moveaxis(v, k, 0) if k else v for v, k in zip(leaves, axes, strict=True)]
        function = _Mapped(function, mapped, set(options.shared) <= set(mapped))
        options = options._replace(switch=None if options.switch in mapped else options.switch)
        types = tuple(jax.ShapeDtypeStruct((axis.size, *each.shape), each.dtype) for each in types)
    found = _bind(leaves, function=function, types=types, options=options)
    return found, [0 if mapped else None] * len(found)


mlir.register_lowering(_primitive, functools.partial(_lower, "cpu"), platform="cpu")
mlir.register_lowering(_primitive, functools.partial(_lower, "tpu"), platform="tpu")
mlir.register_lowering(_primitive, functools.partial(_lower, "gpu"))
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.fancy_primitive_batchers[_primitive] = _batched
