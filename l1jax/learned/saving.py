"""Save and load networks.

The header describes the pytree, as class names and field values, and the archive holds its arrays.
Loading only fills the fields of classes that are defined already: it imports and runs nothing.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from l1jax import _files
from l1jax._packed import Packed, is_packed
from l1jax._pytree import Pytree
from l1jax.learned import foreign
from l1jax.learned.migration import upgrade
from l1jax.learned.network import Network, require_network
from l1jax.operators.base import Frame

_KIND = "network"
# Parameters are offsets from each network's starting values, so changing those is a new version.
_VERSION = 6


def save(path: _files.PathLike, net: Network) -> None:
    """Write a network to one file, atomically and without pickle.

    A network that holds Python code (a `FunctionOperator` or a `LinearOperator`) is refused.
    """
    arrays: dict[str, Any] = {}
    description = _describe(require_network(net), "net", arrays)
    _files.write(path, _KIND, _VERSION, description, arrays)


def load(path: _files.PathLike, *, like: Network | None = None) -> Network:
    """Read a network that `save` wrote. Outside 64-bit mode it comes back in single precision.

    A file holds no code. If the network's pytrees hold functions of your own, give as `like` a
    network that is built in the same way: it lends those, and the file gives every array.
    """
    nodes = jax.tree.leaves_with_path(like and require_network(like), is_leaf=is_packed)
    models = {f"net{jax.tree_util.keystr(where)}": v for where, v in nodes if is_packed(v)}
    version, description, arrays = _files.read(path, _KIND, _VERSION)
    try:
        return require_network(_rebuild(upgrade(description, arrays, version), arrays, models))
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} holds no network that this l1jax can build: {error}") from error


def _describe(node: Any, path: str, arrays: dict[str, Any]) -> Any:
    """`node` as JSON, with its arrays put in `arrays` under their paths."""

    def children(items: dict[Any, Any]) -> dict[Any, Any]:
        return {name: _describe(child, f"{path}.{name}", arrays) for name, child in items.items()}

    if is_packed(node):
        return {"packed": foreign.describe(node, path, arrays)}
    if isinstance(node, Pytree):
        fields = {name: vars(node)[name] for name in (*node._dynamic, *node._static)}
        return {"class": foreign.class_name(type(node)), "fields": children(fields)}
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


def _rebuild(node: Any, arrays: dict[str, np.ndarray], models: dict[str, Packed]) -> Any:
    match node:
        case {"packed": description}:
            return foreign.rebuild(description, arrays, models.get(description["path"]))
        case {"class": name, "fields": fields}:
            cls = foreign.find_class(name, Pytree)
            if fields.keys() != {field.name for field in dataclasses.fields(cls)}:
                raise ValueError(f"its {name} has the fields {sorted(fields)}.")
            tree = object.__new__(cls)
            tree._set(**_rebuild({"dict": fields}, arrays, models))
            return tree
        case {"dict": items}:
            return {name: _rebuild(child, arrays, models) for name, child in items.items()}
        case {"tuple": items}:
            return tuple(_rebuild(child, arrays, models) for child in items)
        case {"frame": name}:
            return Frame[name]
        case {"dtype": name}:
            return jnp.result_type(np.dtype(name))
        case {"array": path}:
            return jnp.asarray(arrays[path])
    return node
