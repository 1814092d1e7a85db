"""Describes users' pytrees, such as Flax and Equinox modules, without pickle.

A description names only classes that are defined already, and functions from a list of harmless
ones. So a file cannot make the program import or call anything else.
"""

import dataclasses
import sys
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from l1jax._packed import Packed
from l1jax.operators.base import Frame

# Where layers keep their default functions and markers.
_LAYER_MODULES = ("equinox.nn.", "equinox._module.", "flax.nnx.nn.", "flax.linen.initializers")
_NUMPY = ("abs", "exp", "sin", "tanh", "bfloat16", "float16", "float32", "float64", "complex64")


def describe(node: Packed, path: str, arrays: dict[str, Any]) -> dict[str, Any]:
    """`node` as JSON, with its arrays put in `arrays`. What cannot be described is named."""
    names, keys = node.names(), []
    for index, array in enumerate(node.arrays):
        typed = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
        arrays[f"{path}.{index}"] = jax.random.key_data(array) if typed else array
        keys.append(str(jax.random.key_impl(array)) if typed else None)
    found = {"path": path, "names": names, "keys": keys}
    try:
        return found | {"structure": _value(node.structure), "others": _value(node.others)}
    except TypeError as error:
        return found | {"lacks": str(error)}


def rebuild(saved: dict[str, Any], arrays: dict[str, Any], like: Packed | None) -> Packed:
    """The inverse of `describe`, with the structure of `like` if there is one."""
    path, values = saved["path"], []
    for index, generator in enumerate(saved["keys"]):
        array = jnp.asarray(arrays[f"{path}.{index}"])
        values.append(
            array if generator is None else jax.random.wrap_key_data(array, impl=generator)
        )
    if like is not None:
        if (like.names(), [a.shape for a in like.arrays]) != (
            saved["names"],
            [a.shape for a in values],
        ):
            raise ValueError(f"like's {path} has other arrays than the file's {saved['names']}.")
        return like._replace(arrays=tuple(values))
    remedy = "Give like=, a network that is built in the same way."
    if "lacks" in saved:
        raise ValueError(f"{path} needs {saved['lacks']}, which no file can hold. {remedy}")
    try:
        parts = _built(saved["structure"]), _built(saved["others"])
        packed = Packed(tuple(values), *parts, tuple(array.ndim for array in values))
        if packed.names() != saved["names"]:
            raise ValueError("its classes have other fields now.")
    except (KeyError, TypeError, ValueError, IndexError, RuntimeError) as error:
        raise ValueError(f"{path} cannot be rebuilt: {error} {remedy}") from error
    return packed


def _value(value: Any) -> Any:
    if isinstance(value, Frame):
        return {"frame": value.name}
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) in (tuple, list):
        return {type(value).__name__: list(map(_value, value))}
    if isinstance(value, jax.tree_util.PyTreeDef):
        kind, data = value.node_data() or (None, None)
        data = getattr(data, "fun", data) if kind is jax.tree_util.Partial else data
        return {"node": [kind and class_name(kind), _value(data), _value(value.children())]}
    if isinstance(value, np.dtype):
        return {"dtype": value.name}
    if name := next((name for name, known in _harmless().items() if known is value), None):
        return {"known": name}
    if isinstance(value, type) and value.__module__.startswith("l1jax."):
        return {"type": class_name(value)}
    if isinstance(value, Mapping) and type(value).__module__.startswith("flax."):
        return {"mapping": [class_name(type(value)), _value(list(map(tuple, value.items())))]}
    if isinstance(value, _linen()):
        fields = [f for f in dataclasses.fields(value) if f.init and f.name != "parent"]
        given = [(f.name, v) for f in fields if (v := getattr(value, f.name)) is not f.default]
        return {"linen": [class_name(type(value)), _value(given)]}
    raise TypeError(f"the code of {getattr(value, '__name__', type(value).__name__)}")


def _built(node: Any) -> Any:
    match node:
        case {"tuple": items}:
            return tuple(map(_built, items))
        case {"list": items}:
            return list(map(_built, items))
        case {"node": [name, data, children]}:
            kind, data = name and find_class(name, object), _built(data)
            return jax.tree_util.PyTreeDef.from_node_data_and_children(
                jax.tree_util.default_registry, kind and (kind, data), _built(children)
            )
        case {"frame": name}:
            return Frame[name]
        case {"dtype": name}:
            return np.dtype(name)
        case {"known": name}:
            return _harmless()[name]
        case {"type": name} if "." not in name:
            return find_class(name, object)
        case {"mapping": [name, items]} if name.startswith("flax."):
            return find_class(name, Mapping)(dict(_built(items)))
        case {"linen": [name, fields]}:
            return find_class(name, _linen())(**dict(_built(fields)))
        case dict():
            raise ValueError(f"it has an unknown entry {sorted(node)}.")
    return node


def _harmless() -> dict[str, Any]:
    """Activations, types and the like, by name."""
    known = {f"jax.nn.{k}": v for k, v in vars(jax.nn).items() if callable(v) and k[0] != "_"}
    known |= {f"jax.numpy.{name}": getattr(jnp, name) for name in _NUMPY}
    known |= {f"jax.lax.{k}": getattr(jax.lax, k) for k in ("dot_general", "conv_general_dilated")}
    for module in [name for name in sys.modules if name.startswith(_LAYER_MODULES)]:
        for name, value in vars(sys.modules[module]).items():
            owner = getattr(value, "__module__", None)
            if owner == module and not isinstance(value, type):
                known[f"{module}.{name}"] = value
    return known


def _linen() -> Any:
    """Flax Linen's base class, if it is in use."""
    return getattr(sys.modules.get("flax.linen"), "Module", type(None))


def class_name(cls: type) -> str:
    """A library class goes by its bare name, so that it can move between files."""
    own = str(cls.__module__).startswith("l1jax.")
    return cls.__name__ if own else f"{cls.__module__}.{cls.__qualname__}"


def find_class(name: str, base: Any) -> Any:
    """The subclass of `base` that has this name."""
    classes = [base]
    for cls in classes:
        classes += [sub for sub in type.__subclasses__(cls) if _first_base(sub, base) is cls]
    for cls in reversed(classes):  # a class that was defined again replaces its earlier self
        if class_name(cls) == name:
            return cls
    raise ValueError(f"it needs the class {name}. Define or import that class first.")


def _first_base(cls: type, base: type) -> type:
    """So that a class with several parents is visited once."""
    return next(parent for parent in cls.__bases__ if base in parent.__mro__)
