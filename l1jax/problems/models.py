"""The five models."""

from typing import Any

from jax import Array

from l1jax.problems.fidelities.general import General
from l1jax.problems.fidelity import Absolute, Ball
from l1jax.problems.problem import Problem


class BasisPursuit(Problem):
    """min ‖x‖₁ subject to Ax = b.

    For data without noise.
    `l1jax.Problem` describes A, b and the options.
    """

    def __init__(
        self,
        A: Any,
        b: Any,
        *,
        weights: Any = None,
        nonneg: bool = False,
        real: bool = False,
        groups: Any = None,
        joint: bool = False,
        analysis: Any = None,
        bounds: Any = None,
        penalty: Any = None,
    ) -> None:
        super().__init__(
            A,
            b,
            weights,
            nonneg,
            real,
            groups=groups,
            joint=joint,
            analysis=analysis,
            bounds=bounds,
            penalty=penalty,
        )

    @property
    def fidelity(self) -> Ball:
        return Ball(None, None)


class BPDN(Problem):
    """min ‖x‖₁ subject to ‖Ax − b‖₂ ≤ epsilon.

    `epsilon` is a norm, not its square: about σ·√m for white noise of deviation σ.
    `l1jax.Problem` describes A, b and the options.
    """

    epsilon: Array
    _scalars = ("epsilon",)

    def __init__(
        self,
        A: Any,
        b: Any,
        epsilon: Any,
        *,
        weights: Any = None,
        nonneg: bool = False,
        real: bool = False,
        groups: Any = None,
        joint: bool = False,
        analysis: Any = None,
        bounds: Any = None,
        penalty: Any = None,
    ) -> None:
        super().__init__(
            A,
            b,
            weights,
            nonneg,
            real,
            groups=groups,
            joint=joint,
            analysis=analysis,
            bounds=bounds,
            penalty=penalty,
            epsilon=epsilon,
        )

    @property
    def fidelity(self) -> Ball:
        return Ball(self.epsilon, None)


class Lasso(Problem):
    """min ½‖Ax − b‖₂² + lam·‖x‖₁.

    There is no factor 1/m and no intercept. The answer is zero for lam ≥ ‖Aᴴb‖∞.
    A `fidelity` from `l1jax.fidelities` takes the place of ½‖Ax − b‖₂².
    `l1jax.Problem` describes A, b and the options.
    """

    lam: Array
    _scalars = ("lam",)

    def __init__(
        self,
        A: Any,
        b: Any,
        lam: Any,
        *,
        weights: Any = None,
        nonneg: bool = False,
        real: bool = False,
        groups: Any = None,
        joint: bool = False,
        analysis: Any = None,
        bounds: Any = None,
        penalty: Any = None,
        fidelity: Any = None,
    ) -> None:
        super().__init__(
            A,
            b,
            weights,
            nonneg,
            real,
            groups=groups,
            joint=joint,
            analysis=analysis,
            bounds=bounds,
            penalty=penalty,
            fidelity=fidelity,
            lam=lam,
        )

    @property
    def fidelity(self) -> Ball | General:
        if self.own_fidelity is None:
            return Ball(None, self.lam)
        return General(self.own_fidelity, self.b, self.lam)


class L1L1(Problem):
    """min ‖x‖₁ + ‖Ax − b‖₁ / nu.

    For data with a few grossly wrong entries. A small enough `nu` gives basis pursuit.
    `l1jax.Problem` describes A, b and the options.
    """

    nu: Array
    _scalars = ("nu",)

    def __init__(
        self,
        A: Any,
        b: Any,
        nu: Any,
        *,
        weights: Any = None,
        nonneg: bool = False,
        real: bool = False,
        groups: Any = None,
        joint: bool = False,
        analysis: Any = None,
        bounds: Any = None,
        penalty: Any = None,
    ) -> None:
        super().__init__(
            A,
            b,
            weights,
            nonneg,
            real,
            groups=groups,
            joint=joint,
            analysis=analysis,
            bounds=bounds,
            penalty=penalty,
            nu=nu,
        )

    @property
    def fidelity(self) -> Absolute:
        return Absolute.of(self.nu)


class RelaxedBPDN(Problem):
    """min ½·max(‖Ax − b‖₂ − epsilon, 0)² + lam·‖x‖₁.

    BPDN with a soft constraint, so it is never infeasible.
    `l1jax.Problem` describes A, b and the options.
    """

    epsilon: Array
    lam: Array
    _scalars = ("epsilon", "lam")

    def __init__(
        self,
        A: Any,
        b: Any,
        epsilon: Any,
        lam: Any,
        *,
        weights: Any = None,
        nonneg: bool = False,
        real: bool = False,
        groups: Any = None,
        joint: bool = False,
        analysis: Any = None,
        bounds: Any = None,
        penalty: Any = None,
    ) -> None:
        super().__init__(
            A,
            b,
            weights,
            nonneg,
            real,
            groups=groups,
            joint=joint,
            analysis=analysis,
            bounds=bounds,
            penalty=penalty,
            epsilon=epsilon,
            lam=lam,
        )

    @property
    def fidelity(self) -> Ball:
        return Ball(self.epsilon, self.lam)
