"""What a penalty has to give."""

from typing import Any

from jax import Array

from l1jax._pytree import Pytree


class Penalty(Pytree):
    """A convex function of x, for a model's `penalty=`.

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


def gives(penalty: Penalty, method: str) -> bool:
    """Whether its class defines this method."""
    return getattr(type(penalty), method) is not getattr(Penalty, method)
