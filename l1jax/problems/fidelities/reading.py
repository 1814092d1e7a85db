"""Reads and checks a lasso's `fidelity=`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax import _inputs
from l1jax._compile.programs import program
from l1jax._linalg.arithmetic import divide, inner, is_complex, noise_like, norm, roundoff
from l1jax.operators.base import Operator
from l1jax.operators.structure import flat_y
from l1jax.problems.fidelities.base import Fidelity
from l1jax.problems.fidelities.general import General
from l1jax.problems.fidelities.named import Poisson
from l1jax.problems.penalties.base import with_arrays
from l1jax.problems.penalties.consistency import ACCURACY

# How far u is from b, and the step, in units of b's entries.
PROBES = ((0.1, 0.3), (1, 1), (3, 0.1))


def read_fidelity(fidelity: Any, A: Operator, b: Array) -> Fidelity | None:
    """With its numbers as arrays in b's precision. A stands for all joint signals."""
    if fidelity is None:
        return None
    if not isinstance(fidelity, Fidelity):
        raise TypeError(
            "fidelity must be an instance of a l1jax.fidelities.Fidelity, such as Huber(0.1) or "
            f"Norm(), not {fidelity!r}."
        )
    for method in ("value", "prox", "conjugate"):
        if getattr(type(fidelity), method) is getattr(Fidelity, method):
            raise TypeError(
                f"The fidelity {type(fidelity).__name__} has no method {method}. It needs value, "
                "prox and conjugate."
            )
    if isinstance(fidelity, Poisson):
        _require_counts(b)
        fidelity = fidelity._replace(background=_like_b(fidelity.background, A))
    return with_arrays(fidelity, b.real.dtype)


def _require_counts(b: Array) -> None:
    if is_complex(b):
        raise TypeError("Poisson needs real counts, but A, b or a penalty's operator is complex.")
    if not _inputs.is_traced(b) and np.min(np.asarray(b)) < 0:
        raise ValueError(
            "Poisson needs counts, but b has negative entries. If you subtracted a background, "
            "give the raw counts and Poisson(background)."
        )


def _like_b(background: Array, A: Operator) -> Array:
    m = A.shape[0]
    if background.size == 1 or background.shape[1:] == (1,) != background.shape[:1] != (m,):
        column = background.reshape((-1, 1) if background.size > 1 else (1,))
        return column * np.ones(m, background.dtype)
    reason = f"b has {m}. For one number a trial, give a column of shape (trials, 1)"
    return _inputs.vectors(flat_y(A, background, "background"), "background", m, reason)


def require_consistent(fidelity: General) -> None:
    """Refuse a user's fidelity whose methods disagree."""
    faults = (
        "prox does not minimise step·value(v, b) + ½‖v − u‖², so prox or value is wrong",
        "conjugate does not agree with value and prox. It must be the largest Re⟨y, u⟩ − value",
    )
    for miss, fault in zip(np.max(np.asarray(_misses(fidelity)), 0), faults, strict=True):
        if not miss <= roundoff(fidelity.b) ** ACCURACY:
            name = type(fidelity.own).__name__
            raise ValueError(
                f"The fidelity {name} misses by {miss:.1e} on a random vector: {fault}."
            )


@program(size=2)
def _misses(fidelity: General) -> Array:
    """If u = prox(v, t), then y = (v − u)/t is a subgradient at u."""
    own, b = fidelity.own, fidelity.b
    unit, eps = divide(norm(b), b.size**0.5) + ~jnp.any(b != 0), roundoff(b)

    def probe(sizes: Array) -> Array:
        v, step = b + 3 * sizes[0] * unit * noise_like(b.size, b.dtype), sizes[1] * unit
        points = lax.map(
            lambda t: fidelity._prox(v, t), step * jnp.asarray([1, 0.8, 1.25], step.dtype)
        )
        y = (v - points[0]) / step
        values = lax.map(lambda u: fidelity._value(fidelity._prediction(b - u)), points)
        gains = jax.vmap(lambda u: inner(y, u))(points) - values
        size = jnp.abs(values[0]) + (norm(y) + eps**0.5 * norm(v) / step) * norm(v) * eps**0.25
        misses = [jnp.abs(own.conjugate(scale * y, b) - gains[0]) for scale in (1, 1 - eps**0.55)]
        return divide(
            jnp.stack([jnp.max(gains) - gains[0], jnp.fmin(*misses)]),
            size + jnp.abs(inner(y, points[0])),
        )

    return lax.map(probe, jnp.asarray(PROBES, unit.dtype))
