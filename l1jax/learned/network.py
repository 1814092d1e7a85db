"""What every network offers."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax import _inputs
from l1jax._compile.programs import program
from l1jax._packed import Packed, Unpacking, is_array, is_numbers
from l1jax._pytree import Pytree, batch_shape, static
from l1jax.operators import Operator
from l1jax.operators.convert import as_operator

# The entries of x over all layers that a call holds at once. Past this it takes the batch in parts,
# and recomputes each for a gradient.
MOST_ENTRIES = 2**23


class Network(Unpacking):
    """A map from measurements b to an estimate of x, in a fixed number of layers.

    `net(b)` takes b of shape (m,) or (batch, m). To write one, declare its fixed arrays as fields,
    and give `shape` and `forward`.

    Attributes:
        parameters: what `train` fits; every other field is fixed. It may be any pytree. In the
            library's networks it is a dict of real arrays that start at zero, scaled so that one
            learning rate suits them all.
        layers: the depth.
    """

    parameters: Any
    layers: int = static()

    def __post_init__(self) -> None:
        self._set(layers=_inputs.count(self.layers, "layers"))
        self._set(**{name: _stored(vars(self)[name], name) for name in self._dynamic})

    @property
    def shape(self) -> tuple[int, int]:
        """(m, n), the shape of A."""
        raise NotImplementedError

    def forward(self, b: Array) -> Array:
        """x after each layer, of shape (layers, batch, n), for b of shape (batch, m).

        Each row must be treated on its own. Callers use `net(b)` or `iterates`, which check b.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward(b).")

    def __call__(self, b: Any) -> Array:
        """The last layer's x, of shape (n,) or (batch, n)."""
        return _output(self, self._read(b))

    def iterates(self, b: Any) -> Array:
        """Every layer's x, of shape (layers, n) or (layers, batch, n)."""
        return _iterates(self, self._read(b))

    def with_parameters(self, parameters: Any) -> Self:
        """This network with other values of `parameters`."""
        if isinstance(self.parameters, dict):
            parameters = dict(parameters)
        shapes, expected = _shapes(parameters), _shapes(self.parameters)
        if shapes != expected:
            raise ValueError(
                f"parameters has the shapes {shapes}, but {self!r} needs {expected}. "
                "Start from its own `parameters`."
            )
        return self._replace(parameters=_stored(parameters, "parameters"))

    def with_operator(self, A: Any) -> Self:
        """This network, with what it has learned, for another A of the same shape."""
        raise ValueError(
            f"{self!r} has parameters that belong to its own A. Train one for the new A, or use "
            "ALISTA, LVAMP or Unrolled."
        )

    def _read(self, b: Any) -> Array:
        array = _inputs.vectors(b, "b", self.shape[0], f"A has shape {self.shape}")
        return _inputs.finite_array(array, "b", _inputs.floating_dtype(array, *self._arrays()))

    def _arrays(self) -> list[Any]:
        return jax.tree.leaves(vars(self)["parameters"])

    def __repr__(self) -> str:
        if not all(hasattr(value, "shape") for value in self._arrays()):
            return f"<{type(self).__name__}>"  # JAX has put placeholders in the leaves
        size = sum(math.prod(value.shape) for value in self._arrays())
        m, n = self.shape
        return f"<{type(self).__name__}: {m}×{n}, {self.layers} layers, {size:,} parameters>"


def _stored(value: Any, name: str) -> Any:
    """Arrays and dicts of them stay as they are. Anything else may need code to rebuild."""
    if value is None or isinstance(value, Pytree | int):
        return value
    if isinstance(value, dict) and all(is_array(v) or is_numbers(v) for v in value.values()):
        return {key: _stored(entry, name) for key, entry in value.items()}
    if is_array(value) or is_numbers(value):
        return jnp.asarray(value)
    return Packed.of(value, name)


def _shapes(tree: Any) -> dict[str, tuple[int, ...]]:
    leaves = jax.tree.leaves_with_path(tree, is_leaf=is_numbers)
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): np.shape(v) for path, v in leaves
    }


def read_operator(A: Any, shape: tuple[int, int] | None = None) -> Operator:
    """One operator for a network, of this shape if one is given."""
    operator = as_operator(A)
    if batch_shape(operator):
        raise ValueError(f"A network takes one matrix A, not {operator!r}. Use jax.vmap.")
    if shape not in (None, operator.shape):
        raise ValueError(f"A has shape {operator.shape}, but the network needs {shape}.")
    return operator


def require_network(net: Any) -> Network:
    """Refuse anything but a network."""
    if not isinstance(net, Network):
        raise TypeError(
            f"net must be a network such as l1jax.learned.ALISTA(A), not {type(net).__name__}."
        )
    return net


def by_parts(net: Network, b: Array, summary: Callable[[Array], Array]) -> Array:
    """`summary` of all layers' x for each row of b, which takes (layers, …) to an array."""
    rows = max(1, MOST_ENTRIES // (net.layers * net.shape[1]))
    if jax.export.is_symbolic_dim(b.shape[0]) or len(b) <= rows:
        return summary(_iterates(net, b))
    one = jax.checkpoint(lambda row: summary(_iterates(net, row)))
    return lax.map(one, b, batch_size=1 << (rows.bit_length() - 1))


@program
def _iterates(net: Network, b: Array) -> Array:
    rows = b if b.ndim == 2 else b[None]
    x, expected = net.forward(rows), (net.layers, rows.shape[0], net.shape[1])
    if jnp.shape(x) != expected:
        raise ValueError(
            f"{type(net).__name__}.forward must give shape (layers, batch, n) = {expected}, "
            f"but gave {jnp.shape(x)}."
        )
    return x if b.ndim == 2 else x[:, 0]


@program
def _output(net: Network, b: Array) -> Array:
    return _iterates(net, b)[-1] if b.ndim == 1 else by_parts(net, b, lambda x: x[-1])
