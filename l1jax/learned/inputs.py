"""Reads what a network is given: images or vectors, and one operator or one for each row."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from l1jax import _inputs
from l1jax._pytree import Pytree, batch_shape, leaf, static
from l1jax.operators import Operator
from l1jax.operators.convert import as_operator
from l1jax.operators.layout import Layout, flatten
from l1jax.operators.structure import layouts


class Images(Pytree):
    """The shapes of the images that x and b stand for, and the entries of b's that are sampled."""

    x_shape: tuple[int, ...] | None = static(default=None)
    b_shape: tuple[int, ...] | None = static(default=None)
    rows: Array | None = leaf(1, default=None)

    @classmethod
    def of(cls, A: Any, x_shape: tuple[int, ...] | None = None) -> Self:
        """Those of an operator. If it says nothing of x, that has `x_shape`."""
        x, b = layouts(A) if isinstance(A, Operator) else (None, None)
        return cls(x.shape if x and x.rows is None else x_shape, *(b or ()))

    def flat_b(self, b: Any, name: str, m: int) -> Any:
        """b as a vector or as rows, if it is an image or a zero-filled one, or a batch of those."""
        return flatten(b, name, m, Layout(self.b_shape, self.rows) if self.b_shape else None)

    def flat_x(self, x: Any, name: str, n: int) -> Any:
        """The same for x."""
        return flatten(x, name, n, Layout(self.x_shape) if self.x_shape else None)


def read_operator(A: Any) -> Operator:
    """One operator for a network."""
    operator = as_operator(A)
    if batch_shape(operator):
        raise ValueError(
            f"A network holds one matrix A, not {operator!r}. Build it with one, and give the "
            "others as net(b, A=operators)."
        )
    return operator


def read_operators(A: Any) -> Operator:
    """One operator, a stack of them, or a list that becomes a stack."""
    listed = isinstance(A, list | tuple) and len(A) > 0
    if not (listed and (isinstance(A[0], Operator) or hasattr(A[0], "toarray"))):
        return as_operator(A)
    operators = list(map(read_operator, A))
    kinds = {(jax.tree.structure(one), *map(jnp.shape, jax.tree.leaves(one))) for one in operators}
    if len(kinds) > 1:
        raise ValueError(
            "The operators of one batch must be built alike and have one shape. For masks that "
            "keep different numbers of rows, use Diagonal(mask.ravel()) @ the whole transform."
        )
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *operators)
    return stack if batch_shape(stack) else operators[0]


def require_one_each(A: Operator, b: Any, images: Images) -> None:
    """Refuse a stack of operators unless b, which may still be images, has as many rows."""
    if not batch_shape(A):
        return
    (count,) = batch_shape(A)
    single = b.ndim < 2 or (b.shape == images.b_shape and b.shape[-1] != A.shape[0])
    if single or b.shape[0] != count:
        raise ValueError(
            f"A is a stack of {count} operators, but b has shape {b.shape}. Give one operator for "
            "each row of b, or one for all."
        )


def read_measurements(b: Any, shape: tuple[int, int], images: Images) -> tuple[Any, bool]:
    """b as a vector or as rows, and whether it came as images."""
    flat = images.flat_b(b, "b", shape[0])
    return _inputs.vectors(flat, "b", shape[0], f"A has shape {shape}"), flat.ndim < b.ndim
