"""What a fidelity has to give."""

from typing import Any

from jax import Array

from l1jax._pytree import Pytree


class Fidelity(Pytree):
    """A function F(u, b) that is convex in the prediction u = Ax, for `Lasso(..., fidelity=F)`.

    A subclass is a frozen dataclass, whose fields are declared with `leaf` and `static` as a
    penalty's are. It gives the three methods below, as JAX functions of flat vectors. An eager
    solve tests them against each other.

    >>> import jax.numpy as jnp
    >>> import l1jax
    >>> class Squares(Fidelity):
    ...     def value(self, u, b):
    ...         return jnp.sum((u - b) ** 2)
    ...     def prox(self, u, b, step):
    ...         return (u + 2 * step * b) / (1 + 2 * step)
    ...     def conjugate(self, y, b):
    ...         return jnp.sum(y * b + y**2 / 4)
    >>> print(l1jax.solve(l1jax.Lasso([[1.0]], [3.0], 2.0, fidelity=Squares())).x.round(1))
    [2.]
    """

    def value(self, u: Array, b: Array) -> Array:
        """F(u, b), which may be infinite."""
        raise NotImplementedError(f"{type(self).__name__} has no method value.")

    def prox(self, u: Array, b: Array, step: Any) -> Array:
        """The v that minimises step·F(v, b) + ½‖v − u‖², for a positive number `step`."""
        raise NotImplementedError(f"{type(self).__name__} has no method prox.")

    def conjugate(self, y: Array, b: Array) -> Array:
        """The largest Re⟨y, u⟩ − F(u, b), which may be infinite."""
        raise NotImplementedError(f"{type(self).__name__} has no method conjugate.")
