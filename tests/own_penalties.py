"""Penalties as users write them, with public names only; and problems with Clarabel's answers."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import l1jax
from l1jax.penalties import ElasticNet, Penalty, SparseGroup, leaf, static
from tests.reference import conic_minimum, draw

M, N = 20, 48


class SortedL1(Penalty):
    """Σ wᵢ|x|₍ᵢ₎, for falling weights and the sizes in falling order."""

    weights: jax.Array = leaf(1)

    def value(self, x):
        return self.weights @ -jnp.sort(-jnp.abs(x))

    def prox(self, v, step):
        order = jnp.argsort(-jnp.abs(v))
        sums = jnp.append(0, jnp.cumsum(jnp.abs(v)[order] - step * self.weights))
        first, last = jnp.indices((v.size, v.size))
        means = (sums[last + 1] - sums[first]) / jnp.maximum(last + 1 - first, 1)
        # The falling fit at i is the least over first ≤ i of the largest mean over last ≥ i.
        best = jnp.take_along_axis(
            means, _argmax_from_the_right(jnp.where(last >= first, means, -jnp.inf)), 1
        )
        fit = jnp.min(jnp.where(first <= last, best, jnp.inf), 0)
        return jnp.sign(v) * jnp.maximum(fit, 0)[jnp.argsort(order)]

    def gauge(self, g):
        return jnp.max(jnp.cumsum(-jnp.sort(-jnp.abs(g))) / jnp.cumsum(self.weights))


def _argmax_from_the_right(values):
    values, places = jax.lax.stop_gradient(values), jnp.arange(len(values))
    records = values >= jax.lax.cummax(values, 1, reverse=True)
    return jax.lax.cummin(jnp.where(records, places, len(values) - 1), 1, reverse=True)


class Nuclear(Penalty):
    shape: tuple = static()

    def value(self, x):
        return jnp.linalg.norm(x.reshape(self.shape), "nuc")

    def prox(self, v, step):
        left, values, right = jnp.linalg.svd(v.reshape(self.shape), full_matrices=False)
        return (left * jnp.maximum(values - step, 0)) @ right

    def gauge(self, g):
        return jnp.linalg.norm(g.reshape(self.shape), 2)


class Huber(Penalty):
    """No norm, and its conjugate is infinite outside a box."""

    width: float

    def value(self, x):
        inner = jnp.clip(x, -self.width, self.width)
        return jnp.sum(inner**2 / (2 * self.width) + jnp.abs(x - inner))

    def prox(self, v, step):
        return v - step * jnp.clip(v / (step + self.width), -1, 1)

    def conjugate(self, g):
        return jnp.where(jnp.max(jnp.abs(g)) <= 1, self.width * jnp.sum(g**2) / 2, jnp.inf)


LABELS, FALLING = np.arange(N) % 12, np.linspace(2, 0.5, N)
WEIGHTS, DIFFERENCES = (
    np.select([np.arange(N) < 2, np.arange(N) == N - 1], [0, np.inf], 1.0),
    np.diff(np.eye(N), axis=0),
)
LOW = np.select([np.arange(N) % 8 == 0, np.arange(N) == 1], [-np.inf, 0.2], -0.5)


def _groups(x):
    return sum(cp.norm(x[np.equal(LABELS, label)]) for label in range(12))


def _sorted(x):
    drops = -np.diff(FALLING, append=0)
    return sum(drop * cp.sum_largest(cp.abs(x), k + 1) for k, drop in enumerate(drops))


def _within(x, low, high):
    low = np.broadcast_to(low, N)
    return [x[np.isfinite(low)] >= low[np.isfinite(low)], x <= high]


# For each kind: its options, given a number near 1 that derivatives follow; and CVXPY's form.
KINDS = {
    "bounds": (
        lambda t: {"bounds": (LOW, t), "weights": WEIGHTS},
        lambda x: (cp.norm1(x[2:]), [*_within(x, LOW, 1), x[-1] == 0]),
    ),
    "bounded variation": (
        lambda t: {"bounds": (-0.5 * t, t), "analysis": DIFFERENCES},
        lambda x: (cp.norm1(DIFFERENCES @ x), _within(x, -0.5, 1)),
    ),
    "signed groups": (
        lambda t: {
            "bounds": (np.where(LOW > 0, 0, -np.inf), np.where(np.arange(N) > 30, 0, np.inf)),
            "groups": LABELS,
            "weights": t * np.ones(12),
        },
        lambda x: (_groups(x), [x[1] >= 0, x[31:] <= 0]),
    ),
    "elastic net": (
        lambda t: {"penalty": ElasticNet(0.5 * t)},
        lambda x: (cp.norm1(x) + cp.sum_squares(x) / 4, []),
    ),
    "bounded elastic net": (
        lambda t: {"penalty": ElasticNet(0.5 * t), "bounds": (LOW, t)},
        lambda x: (cp.norm1(x) + cp.sum_squares(x) / 4, _within(x, LOW, 1)),
    ),
    "sparse group": (
        lambda t: {"penalty": SparseGroup(LABELS, 0.6 * t)},
        lambda x: (0.6 * cp.norm1(x) + 0.4 * _groups(x), []),
    ),
    "sorted": (lambda t: {"penalty": SortedL1(t * FALLING)}, lambda x: (_sorted(x), [])),
    "huber": (
        lambda t: {"penalty": Huber(0.3 * t)},
        lambda x: (cp.sum(cp.huber(x, 0.3)) / 0.6, []),
    ),
}
SCALARS = {
    "BasisPursuit": {},
    "BPDN": {"epsilon": 1.0},
    "Lasso": {"lam": 1.0},
    "L1L1": {"nu": 3.0},
    "RelaxedBPDN": {"epsilon": 0.5, "lam": 1.0},
}

_rng = np.random.default_rng(0)
A = draw(_rng, (M, N))
B = A[:, [0, 1, 12, 13, 24, 25]] @ [2.5, 1.5, -1, 2, 1.5, -1] + 0.3 * draw(_rng, M)


def problem(model, kind, t=1.0, A=A, b=B, **scalars):
    return getattr(l1jax, model)(A, b, **SCALARS[model] | scalars, **KINDS[kind][0](t))


def optimum(model, kind, b=B, **scalars):
    x = cp.Variable(N)
    value, constraints = KINDS[kind][1](x)
    return conic_minimum(value, A @ x - b, constraints, **SCALARS[model] | scalars)
