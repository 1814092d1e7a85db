"""What a penalty has to give, and the sums that `c * P`, `P @ D` and `P + Q` build."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._packed import is_numbers
from l1jax._promotion import promoting
from l1jax._pytree import Pytree, leaf
from l1jax.operators.base import Operator
from l1jax.operators.convert import as_operator

Tree = TypeVar("Tree")


class Penalty(Pytree):
    """A convex function of x, for a model's `penalty=`.

    `c * P` scales it by a number c ≥ 0, `P @ D` applies it to Dx, and `P + Q` adds two.

    A subclass is a frozen dataclass, whose fields are declared with `leaf` and `static` as an
    operator's are. It gives `value` and `prox`; and `gauge` if it is a norm, or else `conjugate`.
    Each is a JAX function of one flat vector. An eager solve tests them against each other.

    >>> import jax.numpy as jnp
    >>> import l1jax
    >>> class Ridge(Penalty):
    ...     def value(self, x):
    ...         return jnp.sum(x**2) / 2
    ...     def prox(self, v, step):
    ...         return v / (1 + step)
    ...     def conjugate(self, g):
    ...         return jnp.sum(g**2) / 2
    >>> print(l1jax.solve(l1jax.Lasso([[1.0]], [3.0], 2.0, penalty=Ridge())).x.round(2))
    [1.]
    """

    __array_ufunc__ = None  # makes NumPy hand `number * P` over to this class

    def value(self, x: Array) -> Array:
        """The penalty at x."""
        raise NotImplementedError(f"{type(self).__name__} has no method value.")

    def prox(self, v: Array, step: Any) -> Array:
        """The x that minimises step·value(x) + ½‖x − v‖², for a positive number `step`."""
        raise NotImplementedError(f"{type(self).__name__} has no method prox.")

    def gauge(self, g: Array) -> Array:
        """For a norm, its dual norm: the largest Re⟨g, x⟩ with value(x) ≤ 1."""
        raise NotImplementedError(f"{type(self).__name__} has no method gauge.")

    def conjugate(self, g: Array) -> Array:
        """The largest Re⟨g, x⟩ − value(x), which may be infinite."""
        raise NotImplementedError(f"{type(self).__name__} has no method conjugate.")

    @promoting
    def __mul__(self, number: Any) -> "Penalty":
        if isinstance(number, Penalty | Operator):
            raise TypeError(
                "A penalty is multiplied by a number with *. Use P @ D for an operator."
            )
        c = _inputs.read_real(number, "A penalty's coefficient")
        if not _inputs.is_traced(c):  # on the host, so that building a problem dispatches nothing
            _inputs.parameter(c, "A penalty's coefficient", np.float32, zero=True)
            c = np.asarray(c, float)
        c = c.reshape(()) if c.size == 1 else c
        scaled = (
            t._replace(coefficient=c if t.coefficient is None else c * t.coefficient)
            for t in terms_of(self)
        )
        return Composite(tuple(scaled))

    __rmul__ = __mul__

    def __truediv__(self, number: Any) -> "Penalty":
        return self * (1 / number)

    def __matmul__(self, operator: Any) -> "Penalty":
        try:
            D = as_operator(operator)
        except (TypeError, ValueError) as error:
            raise type(error)(f"In P @ D, D is read like A, and is refused: {error}") from None
        applied = (
            t._replace(operator=D if t.operator is None else t.operator @ D) for t in terms_of(self)
        )
        return Composite(tuple(applied))

    def __add__(self, other: Any) -> "Penalty":
        if isinstance(other, int) and other == 0:  # where `sum` starts
            return self
        if not isinstance(other, Penalty):
            raise TypeError(f"Only a penalty can be added to a penalty, not {other!r}.")
        return Composite(terms_of(self) + terms_of(other))

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        raise TypeError("A difference of penalties is not convex. Only sums are solved.")


class Term(Pytree):
    """coefficient·penalty(operator·x), with None for a factor of 1."""

    penalty: Penalty
    coefficient: Array | None = leaf(0, default=None)
    operator: Operator | None = None


class Composite(Penalty):
    """A sum of terms. A problem takes it apart, so it needs no proximity operator of its own."""

    terms: tuple[Term, ...]

    @promoting
    def value(self, x: Array) -> Any:
        x = jnp.ravel(jnp.asarray(x))
        return sum(
            (1 if t.coefficient is None else t.coefficient)
            * t.penalty.value(x if t.operator is None else t.operator @ x)
            for t in self.terms
        )

    def prox(self, v: Array, step: Any) -> Array:
        first, *others = self.terms
        if others or first.operator is not None:
            raise NotImplementedError(
                "A sum, or a penalty on Dx, has no proximity operator in closed form. Solve "
                "Lasso(Identity(n), v, step, penalty=P) for it."
            )
        return first.penalty.prox(
            v, step if first.coefficient is None else step * first.coefficient
        )


def terms_of(penalty: Penalty) -> tuple[Term, ...]:
    """The terms that it adds up."""
    return penalty.terms if isinstance(penalty, Composite) else (Term(penalty),)


def gives(penalty: Penalty, method: str) -> bool:
    """Whether its class defines this method."""
    return getattr(type(penalty), method) is not getattr(Penalty, method)


def with_arrays(tree: Tree, precision: np.dtype) -> Tree:
    """A penalty or a fidelity, with its numbers as arrays of this precision."""

    def read(value: Any) -> Array:
        array = _inputs.read(value, f"A field of {type(tree).__name__}")
        whole = array.dtype.kind in "biu" and not isinstance(value, int)
        kind = jax.dtypes.canonicalize_dtype(array.dtype)
        return _inputs.to_device(array, kind if whole else _inputs.with_precision(kind, precision))

    return jax.tree.map(read, tree, is_leaf=is_numbers)
