"""Operators side by side."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax._numerics import norm
from l1jax.operators.base import Combination, Frame, Operator
from l1jax.operators.convert import as_operator


class HStack(Combination):
    """The result of `hstack`."""

    blocks: tuple[Operator, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.blocks[0].shape[0], sum(block.shape[1] for block in self.blocks)

    @property
    def _rows(self) -> Frame:
        return min(Frame.TIGHT, *(block._rows for block in self.blocks))

    def _forward(self, x: Array) -> Array:
        pieces = jnp.split(x, np.cumsum([block.shape[1] for block in self.blocks[:-1]], dtype=int))
        images = [block @ piece for block, piece in zip(self.blocks, pieces, strict=True)]
        return sum(images[1:], images[0])

    def _adjoint(self, y: Array) -> Array:
        return jnp.concatenate([block.H @ y for block in self.blocks])

    def _exact_norm(self) -> Array | None:
        if not self._rows:
            return None
        return norm(jnp.array([block._exact_norm() for block in self.blocks]))

    def _parts(self) -> tuple[Operator, ...]:
        return self.blocks

    def _describe(self) -> str:
        return f"hstack({', '.join(block._describe() for block in self.blocks)})"


def hstack(operators: Sequence[Any]) -> Operator:
    """[A, B, …]: a dictionary made of several operators or matrices with the same number of rows.

    >>> from l1jax.operators import Identity, PartialDCT
    >>> hstack([Identity(4), PartialDCT(4, range(4)).H]).shape
    (4, 8)
    """
    if isinstance(operators, Operator):
        raise TypeError("hstack takes a list of operators: write hstack([A, B]).")
    blocks = tuple(map(as_operator, operators))
    if len({block.shape[0] for block in blocks}) != 1:
        raise ValueError(
            "hstack needs at least one operator, and the same number of rows in each; "
            f"the shapes are {[block.shape for block in blocks]}."
        )
    return HStack(blocks)
