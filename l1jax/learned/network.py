"""What every network offers."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from l1jax import _inputs
from l1jax._programs import program
from l1jax._pytree import Pytree, static


class Network(Pytree):
    """A map from measurements b to an estimate of x, in a fixed number of layers.

    `net(b)` takes b of shape (m,) or (batch, m). A subclass gives `shape` and `_iterates`.

    Attributes:
        parameters: the trainable arrays, by name. Every other leaf is fixed. They are real, start
            at zero, and are scaled so that one learning rate suits them all.
        layers: the depth.
    """

    parameters: dict[str, Array]
    layers: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        """(m, n), the shape of A."""
        raise NotImplementedError

    def _iterates(self, b: Array) -> Array:
        """x after each layer, of shape (layers, batch, n), for b of shape (batch, m)."""
        raise NotImplementedError

    def __call__(self, b: Any) -> Array:
        """The last layer's x, of shape (n,) or (batch, n)."""
        return _output(self, self._read(b))

    def iterates(self, b: Any) -> Array:
        """Every layer's x, of shape (layers, n) or (layers, batch, n)."""
        return _iterates(self, self._read(b))

    def with_parameters(self, parameters: dict[str, Any]) -> Self:
        """This network with other values of `parameters`."""
        shapes, expected = (
            {name: jnp.shape(value) for name, value in dict(arrays).items()}
            for arrays in (parameters, self.parameters)
        )
        if shapes != expected:
            raise ValueError(
                f"parameters has the shapes {shapes}, but {self!r} needs {expected}. "
                "Start from its own `parameters`."
            )
        return self._replace(parameters=jax.tree.map(jnp.asarray, dict(parameters)))

    def _read(self, b: Any) -> Array:
        array = _inputs.vectors(b, "b", self.shape[0], f"A has shape {self.shape}")
        return _inputs.finite_array(
            array, "b", _inputs.floating_dtype(array, *self.parameters.values())
        )

    def __repr__(self) -> str:
        if not all(hasattr(value, "shape") for value in self.parameters.values()):
            return f"<{type(self).__name__}>"  # JAX has put placeholders in the leaves
        size = sum(math.prod(value.shape) for value in self.parameters.values())
        m, n = self.shape
        return f"<{type(self).__name__}: {m}×{n}, {self.layers} layers, {size:,} parameters>"


def require_network(net: Any) -> Network:
    """Refuse anything but a network."""
    if not isinstance(net, Network):
        raise TypeError(
            f"net must be a network such as l1jax.learned.ALISTA(A), not {type(net).__name__}."
        )
    return net


@program
def _iterates(net: Network, b: Array) -> Array:
    return net._iterates(b) if b.ndim == 2 else net._iterates(b[None])[:, 0]


@program
def _output(net: Network, b: Array) -> Array:
    return _iterates(net, b)[-1]
