"""The search for a proof for an explicit matrix: an interior-point method on the least height.

Its primal iterates are candidates for the proof of success and its dual ones for the proof of
failure, so it stops as soon as the two bounds on that height lie on one side of 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax import _inputs
from l1jax._compile import device
from l1jax._linalg.arithmetic import divide, norm, roundoff, run_if
from l1jax._linalg.products import matmul
from l1jax._linalg.scatter import set_at
from l1jax.trials.verdicts import newton
from l1jax.trials.verdicts.factor import back, gram, inverse_factor
from l1jax.trials.verdicts.pattern import Pattern
from l1jax.trials.verdicts.proofs import Verdict, descent, proves_success
from l1jax.trials.verdicts.whiten import MOST_SKEW, unit_rows, whiten

MAX_STEPS = 40
START_MARGIN = 0.2  # how far inside its cones the start lies
# From this many entries a CPU tries single precision first, for at most that many steps. It is
# nearly twice as fast and settles all but borderline trials, but is a second search to compile.
SINGLE_FROM, SINGLE_STEPS = 2**14, 12


class _Search(NamedTuple):
    y: Array
    point: newton.Iterate
    recovered: Array
    failed: Array
    steps: Array


def search(A: Array, pattern: Pattern, max_steps: Array) -> Verdict:
    """The verdict on one trial. A and the signs have one dtype."""
    A = unit_rows(A)
    m, n = A.shape
    if roundoff(A) > 1e-10 or A.size < SINGLE_FROM or m > n or not device.describe().serial:
        return _search(A, pattern, max_steps, True)
    # The proofs allow for single precision's rounding, that of A included, so they hold for A too.
    rough, signs = _inputs.cast((A, pattern.signs), np.float32)
    shift = pattern.shift if np.isscalar(pattern.shift) else pattern.shift.astype(np.float32)
    most = jnp.minimum(max_steps, SINGLE_STEPS)
    found = _search(rough, pattern._replace(signs=signs, shift=shift), most, False)
    return run_if(~found.decided, lambda _: _search(A, pattern, max_steps, True), found)


def _search(A: Array, pattern: Pattern, max_steps: Array, thorough: bool) -> Verdict:
    Q, error = whiten(A, thorough)
    (m, n), eps, signs, off = Q.shape, roundoff(Q), pattern.signs, ~pattern.fixed

    # The support's columns, as rows, in a fixed number of slots: m + 1 are dependent already.
    slots = min(m + 1, n)
    (index,) = jnp.nonzero(~off, size=slots, fill_value=n)
    columns = Q.conj().T.at[index].get(mode="fill", fill_value=0)
    shift = 16 * eps * m**0.5  # keeps the factor finite for dependent columns
    R = inverse_factor(gram(columns) + jnp.diag(jnp.where(index < n, shift, 1)))
    R = jnp.where((index < n)[:, None], R, 0)
    independent = shift * norm(R) ** 2 < 1 / 4
    inverse_gain = jnp.where(independent, 2 * norm(R), jnp.inf)
    basis = matmul(R, columns)  # orthonormal rows that span the support's columns

    def through(v: Array) -> Array:
        return matmul(R, v.at[index].get(mode="fill", fill_value=0))

    def on_support(v: Array) -> Array:
        return set_at(jnp.zeros_like(signs), index, back(R, v), mode="drop")

    def refutes(h: Array) -> Array:
        h = h - back(Q, matmul(Q, h))
        return descent(pattern, h, (1 + 4 * MOST_SKEW) * (norm(matmul(Q, h)) + error * norm(h))) > 1

    def judged(y: Array, point: newton.Iterate, steps: Array) -> _Search:
        y = y + back(basis, through(signs - back(Q, y)))
        recovered = proves_success(pattern, back(Q, y), error * norm(y), inverse_gain)
        h = -point.dual.tail - on_support(matmul(basis, matmul(Q, -point.dual.tail)))
        # Among dependent columns, the shifted least-squares fit of s is nearly a null vector.
        null = -on_support(through(signs))
        if pattern.norms.nonneg:  # a little of h keeps it positive off S, whatever the rounding
            null += h * divide(error**0.5 * norm(null), norm(h))
        h = jnp.where(independent, h, null)
        return _Search(y, point, recovered, refutes(h), steps)

    def moves(_: tuple[Array, Array]) -> tuple[Array, Array]:
        """Moves of y that keep g = s on S lie outside the range of `fixed`, and change g by Bᴴ."""
        fixed = gram(basis.conj().T)
        return fixed, matmul(jnp.eye(m, dtype=Q.dtype) - fixed, Q) * off

    def advance(carry: tuple[_Search, tuple[Array, Array]]) -> tuple[_Search, tuple[Array, Array]]:
        """The first trip judges the start, so that the proofs are compiled once."""
        (y, point, *_, steps), (fixed, B) = carry[0], run_if(carry[0].steps == 0, moves, carry[1])

        def step(pair: tuple[Array, newton.Iterate]) -> tuple[Array, newton.Iterate]:
            move, point = newton.step(B, fixed, pattern.norms, off, pair[1])
            return pair[0] + move - matmul(fixed, move), point

        return judged(*run_if(steps >= 0, step, (y, point)), steps + 1), (fixed, B)

    def unfinished(carry: tuple[_Search, tuple[Array, Array]]) -> Array:
        state = carry[0]
        able = independent & (state.point.gap(pattern.norms, off) > error)
        going = able & (state.steps < max_steps) & ~state.recovered & ~state.failed
        return going | (state.steps < 0)

    y, no = back(basis, through(signs)), jnp.array(False)  # the least-norm one
    start = _Search(y, _first_point(pattern, back(Q, y)), no, no, jnp.int32(-1))
    end, _ = lax.while_loop(unfinished, advance, (start, (jnp.zeros((m, m), Q.dtype), 0 * Q)))
    return Verdict(end.recovered, end.recovered | end.failed, end.steps)


def _first_point(pattern: Pattern, g: Array) -> newton.Iterate:
    """A feasible primal point at g, and the dual point along it."""
    norms, off, room = pattern.norms, ~pattern.fixed, None
    u = jnp.where(off, g + pattern.shift, 0)
    if norms.nonneg:
        above = off * (jnp.maximum(u, 0) + START_MARGIN * jnp.max(jnp.abs(u)))
        u, room = above, above - u
    size = norms.size(u)
    weights = size + START_MARGIN * jnp.max(size)
    total = norms.total(off * weights)
    primal = newton.EntryCones(jnp.full_like(size, (1 + START_MARGIN) * jnp.max(size)), u, norms)
    return newton.Iterate(primal, primal.like(weights / total, -u / total), room)
