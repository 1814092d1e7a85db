"""Save and load networks.

The header describes the pytree, as class names and field values, and the archive holds its arrays.
Loading only fills the fields of classes that are defined already: it imports and runs nothing.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from l1jax import _files
from l1jax._pytree import Pytree
from l1jax.learned.migration import upgrade
from l1jax.learned.network import Network, require_network
from l1jax.operators.base import Frame

_KIND = "network"
# Parameters are offsets from each network's starting values, so changing those is a new version.
_VERSION = 3


def save(path: _files.PathLike, net: Network) -> None:
    """Write a network to one file, atomically and without pickle.

    A network that holds Python code (a `FunctionOperator` or a `LinearOperator`) is refused.
    """
    arrays: dict[str, Any] = {}
    description = _describe(require_network(net), "net", arrays)
    _files.write(path, _KIND, _VERSION, description, arrays)


def load(path: _files.PathLike) -> Network:
    """Read a network that `save` wrote. Outside 64-bit mode it comes back in single precision."""
    version, description, arrays = _files.read(path, _KIND, _VERSION)
    try:
        return require_network(_rebuild(upgrade(description, arrays, version), arrays))
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} holds no network that this l1jax can build: {error}") from error


def _describe(node: Any, path: str, arrays: dict[str, Any]) -> Any:
    """`node` as JSON, with its arrays put in `arrays` under their paths."""

    def children(items: dict[Any, Any]) -> dict[Any, Any]:
        return {name: _describe(child, f"{path}.{name}", arrays) for name, child in items.items()}

    if isinstance(node, Pytree):
        fields = {name: getattr(node, name) for name in (*node._dynamic, *node._static)}
        return {"class": _name(type(node)), "fields": children(fields)}
    if isinstance(node, dict):
        return {"dict": children(node)}
    if isinstance(node, tuple):
        return {"tuple": list(children(dict(enumerate(node))).values())}
    if isinstance(node, Frame):
        return {"frame": node.name}
    if isinstance(node, np.dtype):
        return {"dtype": node.name}
    if node is None or isinstance(node, bool | int | float | str):
        return node
    if isinstance(node, jnp.ndarray | np.ndarray | np.generic):
        arrays[path] = node
        return {"array": path}
    raise TypeError(
        f"{path} is a {type(node).__name__}, which cannot be saved without pickle. Save the arrays "
        "in net.parameters with numpy.savez, and restore them with net.with_parameters."
    )


def _rebuild(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    match node:
        case {"class": name, "fields": fields}:
            cls = _find_class(name)
            if fields.keys() != {field.name for field in dataclasses.fields(cls)}:
                raise ValueError(f"its {name} has the fields {sorted(fields)}.")
            tree = object.__new__(cls)
            tree._set(**_rebuild({"dict": fields}, arrays))
            return tree
        case {"dict": items}:
            return {name: _rebuild(child, arrays) for name, child in items.items()}
        case {"tuple": items}:
            return tuple(_rebuild(child, arrays) for child in items)
        case {"frame": name}:
            return Frame[name]
        case {"dtype": name}:
            return jnp.result_type(np.dtype(name))
        case {"array": path}:
            return jnp.asarray(arrays[path])
    return node


def _name(cls: type) -> str:
    """A library class goes by its bare name, so that it can move between files."""
    own = cls.__module__.startswith("l1jax.")
    return cls.__name__ if own else f"{cls.__module__}.{cls.__qualname__}"


def _find_class(name: str) -> Any:
    classes = [Pytree]
    for cls in classes:
        classes += cls.__subclasses__()
    for cls in reversed(classes):  # a class that was defined again replaces its earlier self
        if _name(cls) == name:
            return cls
    raise ValueError(f"it needs the class {name}. Define or import that class first.")
