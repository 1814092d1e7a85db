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
from l1jax._pytree import Pytree, batch_axes, batch_shape, static, take_trial
from l1jax.learned.inputs import Images, read_measurements, read_operators, require_one_each
from l1jax.operators import Operator

# The entries of x over all layers that a call holds at once. Past this it takes the batch in parts,
# and recomputes each for a gradient.
MOST_ENTRIES = 2**23
# The parameter that mixes the zero-filled estimate into the output.
BLEND = "zero_filling"


class Network(Unpacking):
    """A map from measurements b to an estimate of x, in a fixed number of layers.

    To write one, declare its fixed arrays as fields, and give `shape` and `forward`. If it keeps
    an operator in a field `A`, it takes that operator's images. If it gives `with_operator`, it
    takes an operator for each example.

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

    def __call__(self, b: Any, A: Any = None) -> Array:
        """The last layer's x, of shape (n,) or (batch, n).

        Args:
            b: of shape (m,) or (batch, m). Where A works on images, b may be an image, a
                zero-filled transform, or a batch of those. x is then an image too.
            A: the operator that measured b, if it is not the network's own. It may be a stack or a
                list, with one for each row of b.
        """
        return self._run(_output, b, A)

    def iterates(self, b: Any, A: Any = None) -> Array:
        """Every layer's x, along a first axis. The arguments are those of a call."""
        return self._run(_iterates, b, A)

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
        """This network, with what it has learned, for another A.

        A may have another number of rows. It may act on an x of another size, if no parameter
        depends on that.
        """
        raise ValueError(
            f"{self!r} has parameters that belong to its own A. Train one for the new A, or use "
            "FilterNet, ALISTA, LVAMP or Unrolled. A network of your own must define with_operator."
        )

    def _images(self, A: Operator | None = None) -> Images:
        """Those of this network, or those that it would have with another operator."""
        own = self._own_images()
        if A is None:
            return own
        return Images.of(A, own.x_shape if A.shape[1] == self.shape[1] else None)

    def _shape_with(self, A: Operator | None) -> tuple[int, int]:
        return self.shape if A is None else A.shape

    def _own_images(self) -> Images:
        return Images.of(vars(self).get("A"))

    def _run(self, function: Callable[..., Array], b: Any, A: Any) -> Array:
        b, A = _inputs.read(b, "b"), None if A is None else read_operators(A)
        images = self._images(A)
        if A is not None:
            require_one_each(A, b, images)
        rows, pictured = read_measurements(b, self._shape_with(A), images)
        rows = _inputs.finite_array(rows, "b", _inputs.floating_dtype(rows, *self._arrays()))
        net, stack = for_operators(self, A)
        x = function(net, rows, stack)
        return x.reshape(*x.shape[:-1], *images.x_shape) if pictured and images.x_shape else x

    def _arrays(self) -> list[Any]:
        return jax.tree.leaves(vars(self)["parameters"])

    def __repr__(self) -> str:
        if not all(hasattr(value, "shape") for value in self._arrays()):
            return f"<{type(self).__name__}>"  # JAX has put placeholders in the leaves
        size = sum(math.prod(value.shape) for value in self._arrays())
        m, n = self.shape
        return f"<{type(self).__name__}: {m}×{n}, {self.layers} layers, {size:,} parameters>"


class MatrixNetwork(Network):
    """A network that is built from A alone.

    Those for sparse signals have one more parameter if A acts on images, which are never quite
    sparse. It is the share of the zero-filled estimate in the output, and starts at zero. So
    training can always reach zero-filling.

    Attributes:
        real: whether x is real although A or b is complex.
        images: those of A, which the network may keep only as a matrix.
    """

    real: bool = static()
    images: Images

    def _own_images(self) -> Images:
        return self.images

    def _project(self, x: Array) -> Array:
        return x.real if self.real else x

    def with_parameters(self, parameters: Any) -> Self:
        """This network with other `parameters`, which may have or lack the zero-filled share."""
        own = {name: value for name, value in self.parameters.items() if name != BLEND}
        own |= {BLEND: jnp.zeros(1)} if BLEND in parameters else {}
        return Network.with_parameters(self._replace(parameters=own), parameters)

    def _start_parameters(self, names: tuple[str, ...], dtype: Any) -> None:
        """One zero for each layer under each name."""
        sizes = dict.fromkeys(names, self.layers)
        sizes |= {BLEND: 1} if len(self.images.x_shape or ()) > 1 else {}
        self._set(parameters={name: jnp.zeros(size, dtype) for name, size in sizes.items()})

    def _blended(self, x: Array, zero_filled: Callable[[], Array]) -> Array:
        if BLEND not in self.parameters:
            return x
        return x + self.parameters[BLEND].astype(x.real.dtype) * (self._project(zero_filled()) - x)

    def _for_sparse_signals(self) -> Self:
        """This network without what it has for pictures."""
        return self._replace(parameters={k: v for k, v in self.parameters.items() if k != BLEND})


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


def for_operators(net: Network, A: Operator | None) -> tuple[Network, Operator | None]:
    """The network with A, if that is one operator; or else the network in A's size, and A."""
    if A is None or not batch_shape(A):
        return net if A is None else net.with_operator(A), None
    fits = net._shape_with(A)[1] == net.shape[1]
    return net if fits else net.with_operator(take_trial(A, 0)), A


def require_network(net: Any) -> Network:
    """Refuse anything but a network."""
    if not isinstance(net, Network):
        raise TypeError(
            f"net must be a network such as l1jax.learned.ALISTA(A), not {type(net).__name__}."
        )
    return net


def by_parts(
    net: Network, b: Array, summary: Callable[[Array], Array], stack: Operator | None = None
) -> Array:
    """`summary` of all layers' x for each row of b, which takes (layers, …) to an array."""
    rows = max(1, MOST_ENTRIES // (net.layers * net.shape[1]))
    if jax.export.is_symbolic_dim(b.shape[0]) or len(b) <= rows:
        return summary(_iterates(net, b, stack))

    @jax.checkpoint
    def one(pair: tuple[Array, Array]) -> Array:
        own = net if stack is None else net.with_operator(take_trial(stack, pair[1]))
        return summary(_iterates(own, pair[0], None))

    return lax.map(one, (b, jnp.arange(len(b))), batch_size=1 << (rows.bit_length() - 1))


@program
def _iterates(net: Network, b: Array, stack: Operator | None) -> Array:
    if stack is not None:

        def one(row: Array, A: Operator) -> Array:
            return _iterates(net.with_operator(A), row, None)

        return jax.vmap(one, (0, batch_axes(stack)), 1)(b, stack)
    rows = b if b.ndim == 2 else b[None]
    x, expected = net.forward(rows), (net.layers, rows.shape[0], net.shape[1])
    if jnp.shape(x) != expected:
        raise ValueError(
            f"{type(net).__name__}.forward must give shape (layers, batch, n) = {expected}, "
            f"but gave {jnp.shape(x)}."
        )
    return x if b.ndim == 2 else x[:, 0]


@program
def _output(net: Network, b: Array, stack: Operator | None) -> Array:
    return _iterates(net, b, None)[-1] if b.ndim == 1 else by_parts(net, b, lambda x: x[-1], stack)
