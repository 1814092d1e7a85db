"""Tests a user's `value`, `prox` and `gauge` or `conjugate` against each other.

If x = prox(v, t), then g = (v − x)/t is a subgradient at x. So value(x) + conjugate(g) = Re⟨g, x⟩;
and for a norm value(x) = Re⟨g, x⟩, with gauge(g) = 1 unless x is zero, which it is from
t = gauge(v) on. A conjugate is also tried beyond g, where a small one would certify too much.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax._compile.programs import program
from l1jax._linalg.arithmetic import divide, inner, noise_like, norm, phase, roundoff
from l1jax.problems.penalties.base import gives
from l1jax.problems.penalties.custom import Custom

# The size of v's entries, and the step in a unit that suits that size.
PROBES = ((1, 0.1), (1, 0.5), (1, 2), (30, 0.3), (0.03, 0.3))
# The methods must agree to this power of the roundoff.
ACCURACY = 0.4


def require_consistent(penalty: Any, dtype: np.dtype) -> None:
    """Refuse a penalty whose methods disagree, on vectors of this type."""
    name, dual = type(penalty.own).__name__, "gauge" if gives(penalty.own, "gauge") else "conjugate"
    misses = np.max(np.asarray(_misses(penalty, dtype=dtype)), 0)
    faults = (
        "prox(v, step) does not minimise step·value(x) + ½‖x − v‖², so prox or value is wrong",
        "value is not a norm whose proximity operator is prox. If it is no norm, give conjugate "
        "in place of gauge",
        f"{dual} does not agree with value and prox. It must be "
        + ("the dual norm" if dual == "gauge" else "the largest Re⟨g, x⟩ − value(x)"),
    )
    for miss, fault in zip(misses, faults, strict=True):
        if not miss <= np.finfo(dtype).eps ** ACCURACY:
            raise ValueError(
                f"The penalty {name} misses by {miss:.1e} on a random vector: {fault}."
            )


@program(size=2)
def _misses(penalty: Custom, *, dtype: np.dtype) -> Array:
    n, precision = penalty.length, penalty.precision
    parts = noise_like(4 * len(PROBES) * n, precision).reshape(2, 2, len(PROBES), n).sum(0) * 2.5
    vectors = lax.complex(*parts) if dtype.kind == "c" else parts[0]
    vectors = vectors.at[0].set(phase(vectors[0])).at[1].power(5)  # a flat one, and a peaked one
    sizes, steps = jnp.asarray(PROBES, precision).T
    probes = sizes[:, None] * vectors, sizes * steps / penalty.typical_weight()
    return lax.map(lambda probe: _probe(penalty, *probe), probes)


def _probe(penalty: Custom, v: Array, step: Array) -> Array:
    factors = jnp.asarray([1, 0.8, 1.25], step.dtype)
    x, *others = lax.map(lambda factor: penalty.prox(v, factor * step), factors)
    g, rivals = (v - x) / step, jnp.stack([x, 0.98 * x, 1.02 * x, v, 0 * x, *others])
    values = lax.map(penalty.value, rivals)
    # Each rival must lie above the tangent at x, and none may beat the conjugate.
    gains = jax.vmap(lambda rival: inner(g, rival))(rivals) - values
    rounding = norm(g) * norm(v) * roundoff(v) ** (1 - ACCURACY)
    unit = jnp.abs(values[0]) + jnp.abs(inner(g, x)) + 100 * rounding
    tangent = divide(jnp.max(gains) - gains[0], unit)
    if not gives(penalty.own, "gauge"):
        points = jnp.stack([g, (1 - roundoff(v) ** 0.6) * g, 3 * g])
        *costs, beyond = lax.map(penalty.conjugate, points)
        far = inner(3 * g, 100 * v) - penalty.value(100 * v)
        miss = divide(jnp.minimum(*(jnp.abs(cost - gains[0]) for cost in costs)), unit)
        return jnp.stack([tangent, 0, jnp.maximum(miss, divide(far - beyond, jnp.abs(far)))])
    gauge, last = lax.map(penalty.gauge, jnp.stack([g, v]))
    edge = jnp.where(values[0] > 100 * rounding, jnp.abs(gauge - 1), gauge - 1)
    kept, gone = lax.map(lambda t: norm(penalty.prox(v, t)) / norm(v), last * factors[1:] ** 0.01)
    edge = jnp.maximum(edge, jnp.where(jnp.isfinite(last), jnp.maximum(gone, kept == 0), 0))
    return jnp.stack([tangent, divide(jnp.abs(gains[0]), unit), edge])
