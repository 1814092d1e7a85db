"""One operator applied to each of several signals."""

import jax
from jax import Array

from l1jax._pytree import static
from l1jax.operators.algebra import Combination
from l1jax.operators.base import Frame, Operator
from l1jax.operators.layout import Layout


class Repeated(Combination):
    """I ⊗ A, for signals that are laid end to end."""

    operator: Operator
    signals: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self.operator.shape
        return self.signals * m, self.signals * n

    @property
    def row_frame(self) -> Frame:
        return self.operator.row_frame

    @property
    def column_frame(self) -> Frame:
        return self.operator.column_frame

    @property
    def _real_domain(self) -> bool:
        return self.operator._real_domain

    @property
    def _domain(self) -> Layout:
        return Layout((self.signals, self.operator.shape[1]))

    @property
    def _range(self) -> Layout:
        return Layout((self.signals, self.operator.shape[0]))

    def forward(self, x: Array) -> Array:
        return jax.vmap(self.operator.forward)(x.reshape(self.signals, -1)).ravel()

    def adjoint(self, y: Array) -> Array:
        return jax.vmap(self.operator.adjoint)(y.reshape(self.signals, -1)).ravel()

    def exact_norm(self) -> Array | None:
        return self.operator.exact_norm()

    def parts(self) -> tuple[Operator, ...]:
        return (self.operator,)

    def _describe(self) -> str:
        return f"{self.operator._describe()} on {self.signals} signals"


def repeated_like(old: Operator, A: Operator) -> Operator:
    """A on as many signals as `old` acts on: the inverse of `one_signal`."""
    return Repeated(A, old.signals) if isinstance(old, Repeated) else A


def one_signal(A: Operator) -> tuple[Operator, int]:
    """The operator that acts on one signal, and the number of signals."""
    return (A.operator, A.signals) if isinstance(A, Repeated) else (A, 1)
