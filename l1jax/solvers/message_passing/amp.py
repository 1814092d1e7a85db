"""Approximate message passing with soft thresholding."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import divide, is_complex, norm, sqrt
from l1jax.operators.entries import column_squares, is_explicit
from l1jax.problems import Problem
from l1jax.solvers.base import State
from l1jax.solvers.message_passing.denoisers import soft, soft_divergence
from l1jax.solvers.message_passing.minimax import minimax
from l1jax.solvers.uncertified import Iterate, Uncertified

# As m/n nears 1 the minimax threshold goes to 0, where the iteration no longer contracts.
LARGEST_DELTA = 0.95
# After this many steps without progress, a step goes half way. Fewer would slow a hard trial down.
HALF_DAMPED = 20


class AMP(Uncertified):
    """The method of Donoho, Maleki and Montanari (2009). With A's columns scaled to unit length,

        x⁺ = soft(x + Aᴴv, α·‖v‖/√m)
        v⁺ = b − Ax⁺ + (‖x⁺‖₀/m)·v

    from v = b − Ax. The last term, Onsager's correction, keeps the error that enters the threshold
    Gaussian, so that `trials.state_evolution` predicts it. Without noise it recovers what basis
    pursuit does, as n grows. That needs an A like one of independent entries with mean zero: on
    others it may end `DIVERGED`. At a finite n it can oscillate, so steps are damped more and more
    while ‖v‖ reaches no new low.

    It reads A and b of any model, and has no certificate. `solve` stops it once x settles.

    Attributes:
        threshold: α. By default the minimax one for m/n, at which it recovers the most nonzeros.
    """

    threshold: float | Array | None = None

    requirement = "threshold > 0"
    caveat = (
        "AMP needs a large A that is like one of independent entries with mean zero; VAMP takes "
        "others too. Under noise it often ends in a small cycle, which does no harm."
    )
    _patience = 100

    def _start(self, problem: Problem, x: Array) -> tuple[Iterate, dict[str, Any], Any]:
        squares, products = column_squares(problem.A)
        lengths = sqrt(squares if is_explicit(problem.A) else jnp.mean(squares))
        m = _measurements(problem)
        threshold = minimax_threshold(m / x.size, is_complex(x))
        v = problem.b - problem.A @ x
        v = v if is_complex(problem.A) or is_complex(x) else v.real
        return Iterate(x, v, norm(v)), {"lengths": lengths, "threshold": threshold}, products + 1

    def _iterate(self, problem: Problem, state: State, old: Iterate) -> tuple[Iterate, Any]:
        v, lengths, m = old.work, state.fixed["lengths"], _measurements(problem)
        threshold = self.setting("threshold", state) * old.error / m**0.5
        q = lengths * old.x + divide(1, lengths) * problem.adjoint(v)
        x = divide(1, lengths) * soft(q, threshold)
        r = problem.b - problem.A @ x
        v = (r if is_complex(v) else r.real) + soft_divergence(q, threshold) / m * v
        idle = self._idle_steps(state).astype(old.error.dtype)
        held = idle / (idle + HALF_DAMPED)
        x, v = x + held * (old.x - x), v + held * (old.work - v)
        return Iterate(x, v, norm(v)), 2

    def admissible(self, problem: Problem, state: State) -> Array:
        return self.setting("threshold", state) > 0


def _measurements(problem: Problem) -> int:
    """A complex one counts twice if x is real."""
    return problem.A.shape[0] * (2 if is_complex(problem.A) and problem.real else 1)


@functools.lru_cache
def minimax_threshold(delta: float, is_complex: bool) -> float:
    """In units of the error's root mean square."""
    parts = 2 if is_complex else 1
    return float(minimax(min(delta, LARGEST_DELTA), parts)[1]) / parts**0.5
