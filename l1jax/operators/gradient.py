"""Finite differences, whose ℓ1 norm is the total variation."""

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax import _inputs
from l1jax._linalg.arithmetic import real_dtype
from l1jax._pytree import static
from l1jax.operators.base import Operator
from l1jax.operators.layout import Layout


class Gradient(Operator):
    """Forward differences of a signal of length `n`, or of an array of shape `n`.

    The result holds one array of that shape for each of `axes` (by default, all), flattened. The
    difference at the far edge is 0, or if `periodic`, it wraps round.

    >>> print(Gradient(3) @ [1.0, 4.0, 9.0], Gradient(3, periodic=True) @ [1.0, 4.0, 9.0])
    [3. 5. 0.] [ 3.  5. -8.]
    """

    signal_shape: tuple[int, ...] = static()
    axes: tuple[int, ...] = static()
    periodic: bool = static()
    precision: np.dtype = static()

    def __init__(
        self, n: int | tuple[int, ...], *, axes: Any = None, periodic: bool = False
    ) -> None:
        shape = _inputs.signal_shape(n)
        self._set(
            signal_shape=shape,
            axes=_inputs.axes(axes, shape),
            periodic=bool(periodic),
            precision=_inputs.default_float(),
        )

    @property
    def groups(self) -> np.ndarray:
        """Labels that join the differences at each point. They make total variation isotropic."""
        return np.tile(np.arange(self.shape[1], dtype=np.int32), len(self.axes))

    @property
    def shape(self) -> tuple[int, int]:
        size = math.prod(self.signal_shape)
        return len(self.axes) * size, size

    @property
    def dtype(self) -> np.dtype:
        return self.precision

    @property
    def _domain(self) -> Layout:
        return Layout(self.signal_shape)

    @property
    def _range(self) -> Layout:
        return Layout((len(self.axes), *self.signal_shape))

    def forward(self, x: Array) -> Array:
        return jnp.concatenate([part.ravel() for part in differences(self, x)])

    def adjoint(self, y: Array) -> Array:
        return transposed(self, list(y.reshape(-1, *self.signal_shape)))

    def exact_norm(self) -> Array:
        sides = np.array([self.signal_shape[axis] for axis in self.axes])
        angles = sides // 2 / sides if self.periodic else (sides - 1) / (2 * sides)
        return jnp.asarray(2 * np.linalg.norm(np.sin(np.pi * angles)), self.precision)

    def _in_precision(self, precision: Any) -> Self:
        return self._replace(precision=real_dtype(precision))


def differences(D: Gradient, x: Array) -> list[Array]:
    """Dx, as an array of the signal's shape for each axis."""
    signal = x.reshape(D.signal_shape)
    if D.periodic:
        return [jnp.roll(signal, -1, axis) - signal for axis in D.axes]
    return [_pad(jnp.diff(signal, axis=axis), axis, 0, 1) for axis in D.axes]


def transposed(D: Gradient, parts: list[Array]) -> Array:
    """The adjoint of `differences`."""

    def term(part: Array, axis: int) -> Array:
        if D.periodic:
            return jnp.roll(part, 1, axis) - part
        inner = lax.slice_in_dim(part, 0, part.shape[axis] - 1, axis=axis)
        return _pad(inner, axis, 1, 0) - _pad(inner, axis, 0, 1)

    terms = list(map(term, parts, D.axes))
    return sum(terms[1:], terms[0]).ravel()


def _pad(signal: Array, axis: int, before: int, after: int) -> Array:
    return jnp.pad(signal, [(before, after) if a == axis else (0, 0) for a in range(signal.ndim)])
