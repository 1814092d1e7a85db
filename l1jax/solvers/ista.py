"""Iterative soft thresholding."""

from jax import Array

from l1jax._linalg.arithmetic import divide
from l1jax.operators.norm import spectral_norm
from l1jax.problems import Lasso, Problem, RelaxedBPDN
from l1jax.solvers.base import Solver, State, starting_point


class ISTA(Solver):
    """The proximal gradient method of Daubechies, Defrise and De Mol (2004). For the lasso,

        x⁺ = prox of τ·lam·‖·‖₁ at x + τ·Aᴴ(b − Ax)

    and y = (b − Ax)/lam. For relaxed BPDN, b − Ax is first shortened by epsilon. It converges if
    0 < τ < 2/‖A‖², but slowly when lam is small.

    Attributes:
        tau: τ. By default 1/‖A‖².
    """

    tau: float | Array | None = None

    models = (Lasso, RelaxedBPDN)
    _takes_gradients = True
    requirement = "0 < tau < 2/‖A‖²"

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        return gradient_start(problem, x)._replace(work=None)

    def step(self, problem: Problem, state: State) -> State:
        x = shrink(problem, state.x, state.y, self.setting("tau", state))
        return state.advance(x, problem.fidelity.gradient(problem.b - problem.A @ x), products=2)

    def admissible(self, problem: Problem, state: State) -> Array:
        tau = self.setting("tau", state)
        return (tau > 0) & (tau * state.fixed["norm"] ** 2 < 2)


def gradient_start(problem: Problem, x: Array | None) -> State:
    """The state at x, with b − Ax as its work and 1/‖A‖² as the default `tau`."""
    x, _ = starting_point(problem, x, None)
    norm = spectral_norm(problem.A)
    r = problem.b - problem.A @ x
    fixed = {"tau": divide(1, norm.upper**2, 1), "norm": norm.lower}
    y = problem.fidelity.gradient(r)
    return State.start(x, y, work=r, fixed=fixed, products=norm.products + 1)


def shrink(problem: Problem, x: Array, y: Array, tau: Array) -> Array:
    """A proximal gradient step from x, where the fidelity's gradient is y."""
    size = tau * problem.lam  # type: ignore[attr-defined]
    return problem.penalty.prox(x + size * problem.adjoint(y), size)
