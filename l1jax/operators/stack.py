"""Operators side by side, or one above another."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax._compile import device
from l1jax._linalg.arithmetic import norm, real_dtype
from l1jax.operators.algebra import Combination
from l1jax.operators.base import Frame, Operator
from l1jax.operators.convert import as_operator
from l1jax.operators.layout import Layout

# A block is light if its arrays have at most this many entries for each row and column.
LIGHT = 16


class HStack(Combination):
    """The result of `hstack`."""

    blocks: tuple[Operator, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.blocks[0].shape[0], sum(block.shape[1] for block in self.blocks)

    @property
    def row_frame(self) -> Frame:
        return min(Frame.TIGHT, *(block.row_frame for block in self.blocks))

    @property
    def _real_domain(self) -> bool:
        return all(block._real_domain for block in self.blocks)

    @property
    def _range(self) -> Layout | None:
        return next(filter(None, (block._range for block in self.blocks)), None)

    def forward(self, x: Array) -> Array:
        if _are_alike(self.blocks):
            rows = x.reshape(len(self.blocks), -1)
            return jnp.sum(_each(self.blocks, lambda block, index: block @ rows[index]), 0)
        pieces = jnp.split(x, np.cumsum([block.shape[1] for block in self.blocks[:-1]], dtype=int))
        images = [block @ piece for block, piece in zip(self.blocks, pieces, strict=True)]
        return sum(images[1:], images[0])

    def adjoint(self, y: Array) -> Array:
        if _are_alike(self.blocks):
            return _each(self.blocks, lambda block, _: block.H @ y).ravel()
        return jnp.concatenate([block.H @ y for block in self.blocks])

    def exact_norm(self) -> Array | None:
        if not self.row_frame:
            return None
        precision = real_dtype(self.dtype)
        return norm(jnp.stack([jnp.asarray(b.exact_norm(), precision) for b in self.blocks]))

    def parts(self) -> tuple[Operator, ...]:
        return self.blocks

    def _describe(self) -> str:
        return f"hstack({', '.join(block._describe() for block in self.blocks)})"


class VStack(Combination):
    """The result of `vstack`: the adjoint of its blocks' adjoints side by side."""

    blocks: tuple[Operator, ...]

    @property
    def H(self) -> Operator:
        return HStack(tuple(block.H for block in self.blocks))

    @property
    def shape(self) -> tuple[int, int]:
        return self.H.shape[::-1]

    @property
    def row_frame(self) -> Frame:
        return self.H.column_frame

    @property
    def column_frame(self) -> Frame:
        return self.H.row_frame

    @property
    def _real_domain(self) -> bool:
        return all(block._real_domain for block in self.blocks)

    @property
    def _domain(self) -> Layout | None:
        return self.H._range

    def forward(self, x: Array) -> Array:
        return self.H.adjoint(x)

    def adjoint(self, y: Array) -> Array:
        return self.H.forward(y)

    def exact_norm(self) -> Array | None:
        return self.H.exact_norm()

    def parts(self) -> tuple[Operator, ...]:
        return self.blocks

    def _describe(self) -> str:
        return f"vstack({', '.join(block._describe() for block in self.blocks)})"


def _are_alike(blocks: tuple[Operator, ...]) -> bool:
    """Whether several blocks differ in their arrays' values alone, and those are cheap to copy."""
    kinds = {(jax.tree.structure(b), *map(jax.typeof, jax.tree.leaves(b))) for b in blocks}
    entries = sum(map(np.size, jax.tree.leaves(blocks[0])))
    light = entries <= LIGHT * sum(blocks[0].shape) and not blocks[0]._on_host()
    return len(blocks) > 1 and len(kinds) == 1 and light


def _each(blocks: tuple[Operator, ...], function: Callable[[Operator, Array], Array]) -> Array:
    """`function(block, index)` for like blocks, compiled once: in turn, or else side by side."""
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *blocks)
    indices = jnp.arange(len(blocks), dtype=jnp.int32)
    if not device.describe().serial:
        return jax.vmap(function)(stacked, indices)
    return lax.map(lambda pair: function(*pair), (stacked, indices))


def hstack(operators: Sequence[Any]) -> Operator:
    """[A, B, …]: a dictionary made of several operators or matrices with the same number of rows.

    >>> from l1jax.operators import Identity, PartialDCT
    >>> hstack([Identity(4), PartialDCT(4, range(4)).H]).shape
    (4, 8)
    """
    return HStack(_read_blocks(operators, "hstack", axis=0))


def vstack(operators: Sequence[Any]) -> Operator:
    """[A; B; …]: several measurements of one x, by operators or matrices with as many columns.

    >>> from l1jax.operators import Identity, PartialDCT
    >>> vstack([Identity(4), PartialDCT(4, [0, 1])]).shape
    (6, 4)
    """
    return VStack(_read_blocks(operators, "vstack", axis=1))


def _read_blocks(operators: Sequence[Any], caller: str, axis: int) -> tuple[Operator, ...]:
    """The blocks as operators, which must agree in length along `axis`."""
    if isinstance(operators, Operator):
        raise TypeError(f"{caller} takes a list of operators: write {caller}([A, B]).")
    blocks = tuple(map(as_operator, operators))
    if len({block.shape[axis] for block in blocks}) != 1:
        raise ValueError(
            f"{caller} needs at least one operator, and the same number of "
            f"{('rows', 'columns')[axis]} in each; the shapes are {[b.shape for b in blocks]}."
        )
    return blocks
