"""Some entries of a signal."""

from typing import Any

from jax import Array

from l1jax.operators.partial import PartialTransform


class Sampling(PartialTransform):
    """The entries at `rows` of a signal of length `n`, or of an image of shape `n`.

    This is the measurement of inpainting. Its adjoint fills the other entries with zeros.
    `rows` holds distinct indices in any order, a mask, or a (trials, m) stack of indices.
    A mask over `axes` alone is shared along the others, so every colour loses the same pixels.

    >>> print(Sampling(4, [3, 0]) @ [1.0, 2.0, 3.0, 4.0])
    [4. 1.]
    """

    def __init__(self, n: int | tuple[int, ...], rows: Any, *, axes: Any = None) -> None:
        super().__init__(n, rows, axes)

    def forward(self, x: Array) -> Array:
        return self._scaled(x[self.rows])

    def adjoint(self, y: Array) -> Array:
        return self._spread(self._scaled(y))
