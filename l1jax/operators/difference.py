"""Differences of any order, whose ℓ1 norm is the penalty of trend filtering."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._linalg.arithmetic import real_dtype
from l1jax._pytree import static
from l1jax.operators.base import Operator


class Difference(Operator):
    """`np.diff(x, order)` for a series of length `n`. It has n − order rows.

    As `analysis`, order 1 gives a piecewise constant x, order 2 a piecewise linear one, and so on.

    >>> print(Difference(4, 2) @ [1.0, 4.0, 9.0, 16.0])
    [2. 2.]
    """

    n: int = static()
    order: int = static()
    precision: np.dtype = static()

    def __init__(self, n: int, order: int = 1) -> None:
        if isinstance(n, tuple | list) and len(n) != 1:
            raise ValueError(f"n must be a length, not the shape {n}. For an image, use Gradient.")
        (n,), order = _inputs.signal_shape(n), _inputs.count(order, "order", least=0)
        if order >= n:
            raise ValueError(
                f"A series of length n={n} has no differences of order={order}. Give the length "
                "first, and then a smaller order."
            )
        self._set(n=n, order=order, precision=_inputs.default_float())

    @property
    def shape(self) -> tuple[int, int]:
        return self.n - self.order, self.n

    @property
    def dtype(self) -> np.dtype:
        return self.precision

    def forward(self, x: Array) -> Array:
        return jnp.diff(x, self.order)

    def adjoint(self, y: Array) -> Array:
        return (-1) ** self.order * jnp.diff(jnp.pad(y, self.order), self.order)

    def _in_precision(self, precision: Any) -> Self:
        return self._replace(precision=real_dtype(precision))
