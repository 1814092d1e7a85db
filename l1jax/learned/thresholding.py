"""What LISTA, its variants and LAMP share: a matrix A, a decoder W, and thresholding."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from l1jax import _inputs
from l1jax._linalg.arithmetic import (
    divide,
    is_complex,
    modulus,
    real_dtype,
    real_product,
    sqrt,
)
from l1jax._linalg.selection import next_largest, ranks_of
from l1jax._promotion import promoting
from l1jax._pytree import leaf
from l1jax.learned.inputs import Images, read_operator
from l1jax.learned.maps import adjoint_of, apply, product_dtype, with_decoder
from l1jax.learned.network import MatrixNetwork
from l1jax.solvers.message_passing.denoisers import soft

# A change of 1 in a matrix parameter moves an entry of W by this fraction of a typical entry.
# More lets W travel further in a short training, and leaves more of the optimiser's noise in it.
DECODER_UNIT = 0.03
# Support selection ranks entries by this many leading bits of their single-precision modulus, so
# moduli within 0.1% of each other tie. Each bit costs a pass over x.
RANKED_BITS = 18


class ThresholdingNetwork(MatrixNetwork):
    """Layers that threshold x + W(b − Ax).

    Attributes:
        A: the m×n matrix; or an operator, if the network is matrix-free.
        W: the n×m decoder before training: the pseudo-inverse of A, with rows scaled so that WA
            has a unit diagonal. Among all such W it makes WA nearest to the identity.
    """

    A: Any = leaf(2)
    W: Any = leaf(2)

    def _start(
        self, A: Any, layers: Any, scalars: tuple[str, ...], dense: bool, real: bool
    ) -> None:
        """Fill the fields, with one zero for each layer under each name in `scalars`."""
        layers, A = _inputs.count(layers, "layers"), read_operator(A)
        self._set(real=bool(real), images=Images.of(A))
        A, W = with_decoder(A, dense)
        self._set(A=A, W=W, layers=layers)
        self._start_parameters(scalars, real_dtype(A.dtype))

    @promoting
    def with_operator(self, A: Any) -> Self:
        if "decoder" in self.parameters:
            return super().with_operator(A)
        operator = read_operator(A)
        A, W = with_decoder(operator, False)
        return self._replace(A=A, W=W, images=self._images(operator))

    def _add_matrix(self, name: str, shape: tuple[int, int], tied: bool) -> None:
        """Add a matrix parameter. Its first axis holds the real and any imaginary part."""
        full = (1 + is_complex(self.A), *shape)
        zeros = jnp.zeros(full if tied else (self.layers, *full), real_dtype(self.A.dtype))
        self._set(parameters={**self.parameters, name: zeros})

    @property
    def shape(self) -> tuple[int, int]:
        return self.A.shape[-2], self.A.shape[-1]

    def _matrix(self, name: str) -> Array:
        """A matrix parameter in A's type, with a leading axis of layers if it is not tied."""
        parts = jnp.moveaxis(self.parameters[name], -3, 0)
        return lax.complex(parts[0], parts[1]) if is_complex(self.A) else parts[0]

    def _decoder(self) -> Array:
        """W with what training has added, if it is trainable."""
        if "decoder" not in self.parameters:
            return self.W
        return self.W + DECODER_UNIT * root_mean_square(self.W) * self._matrix("decoder")

    def _zero_filled(self, b: Array) -> Array:
        """The multiple of Aᴴb that fits b best. With orthonormal rows it is Aᴴb itself."""
        g = apply(adjoint_of(self.A), b)
        ratio = divide(root_mean_square(g), root_mean_square(apply(self.A, g)))
        return g * ratio**2 * (g.shape[1] / b.shape[1])

    def _zeros(self, b: Array) -> Array:
        """The x that enters the first layer."""
        return self._project(jnp.zeros((b.shape[0], self.shape[1]), product_dtype(self.A, b)))


def scan_layers(layer: Callable, carry: Any, scalars: tuple, matrices: tuple) -> Array:
    """Stack the x of `carry, x = layer(carry, *scalars, *matrices)`. Tied matrices are shared."""

    def step(carry: Any, own: tuple) -> tuple[Any, Array]:
        chosen = (
            tied if mine is None else mine for tied, mine in zip(matrices, own[1], strict=True)
        )
        return layer(carry, *own[0], *chosen)

    untied = [M if len(M.shape) == 3 else None for M in matrices]
    return lax.scan(step, carry, (scalars, untied))[1]


def root_mean_square(rows: Array) -> Array:
    """The typical size of an entry in each row, as a column."""
    return sqrt(jnp.mean(real_product(rows, rows), axis=-1, keepdims=True))


def minimax_threshold(m: int, n: int) -> float:
    """Roughly the threshold, in deviations of the error, at which AMP recovers the most."""
    return 0.72 * math.sqrt(2 * math.log(max(n / m, 1))) + 0.15


def select_support(rows: Array, threshold: Array, count: Array, continuous: bool) -> Array:
    """Soft thresholding, except that survivors among each row's `count` largest stay whole.

    With `continuous` they regain their size between one and two thresholds. A jump there hides from
    the gradient the entries that a higher threshold loses, so training drifts upwards.
    """
    shrunk, size = soft(rows, threshold), modulus(lax.stop_gradient(rows))
    spared = jnp.where(size > (1 + continuous) * threshold, rows, 2 * shrunk)
    return jnp.where(_largest(size, count), spared, shrunk)


def _largest(size: Array, count: Array) -> Array:
    """A mask of at most `count` largest entries in each row."""
    ranks = ranks_of(size.astype(jnp.float32)) >> (31 - RANKED_BITS)
    return ranks > next_largest(ranks, count, RANKED_BITS)
