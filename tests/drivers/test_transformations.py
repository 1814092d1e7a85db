"""`solve` under JAX's transformations, with its default settings, against closed forms."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export, lax

import l1jax
from l1jax import learned, solvers
from l1jax.operators import FunctionOperator, Identity, Operator
from l1jax.penalties import Penalty
from tests.own_penalties import Nuclear

LAM = 0.5
RNG = np.random.default_rng(0)
Q = np.linalg.qr(RNG.standard_normal((6, 6)))[0].astype(np.float32)
B = RNG.standard_normal((4, 6)).astype(np.float32)


@pytest.fixture(autouse=True)
def single_precision():
    with jax.enable_x64(False):
        yield


def exact(b, lam=LAM, A=Q):
    """The lasso's solution for an orthogonal A."""
    v = b @ A
    return jnp.sign(v) * jnp.maximum(jnp.abs(v) - lam, 0)


def solved(b, lam=LAM, A=Q):
    return l1jax.solve(l1jax.Lasso(A, b, lam)).x


def loss(x):
    return lambda b: jnp.sum(x(b) ** 3)


def over_lam_and_b(x):
    return lambda B: jax.vmap(lambda lam: jax.vmap(x, (1, None))(B.T, lam))(jnp.array([0.2, 0.7]))


def over_matrices_and_b(x):
    return lambda B: jax.vmap(lambda A: jax.vmap(lambda b: x(b, LAM, A))(B))(jnp.stack([Q, Q.T]))


TRANSFORMS = {
    "nested vmaps": over_lam_and_b,
    "a stack around a batch": over_matrices_and_b,
    "no trials": lambda x: lambda B: jax.vmap(x)(B[:0]),
    "scan": lambda x: lambda B: lax.scan(lambda c, b: (x(b + c),) * 2, B[0], B)[1],
    "cond": lambda x: jax.vmap(lambda b: lax.cond(b[0] > 0, x, jnp.sin, b)),
    "checkpoint": lambda x: lambda B: jax.grad(jax.checkpoint(loss(x)))(B[0]),
    "jacfwd": lambda x: lambda B: jax.jacfwd(x)(B[0]),
    "hessian": lambda x: lambda B: jax.hessian(loss(x))(B[0]),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_transformations(name):
    expected = TRANSFORMS[name](exact)(B)
    np.testing.assert_allclose(TRANSFORMS[name](solved)(B), expected, atol=5e-3)


def test_two_axes_stay_apart_if_merging_them_would_copy_too_much():
    def batch(A):
        return l1jax.solve_batch(l1jax.Lasso(A, B, LAM), solvers.FISTA(), max_bytes=2000).x

    stack = jnp.stack([Q, Q.T])
    assert "scan" in str(jax.make_jaxpr(jax.vmap(batch))(stack))
    np.testing.assert_allclose(jax.vmap(batch)(stack), [exact(B), exact(B, A=Q.T)], atol=5e-3)


def test_tracing_traces_no_solver():
    assert "while" not in str(jax.make_jaxpr(jax.vmap(solved))(B))


def test_a_traced_path_marks_its_invalid_points_alone():
    @jax.jit
    def path(A, lams):
        return l1jax.solve_path(l1jax.Lasso(A, B[0], lams))

    found = path(Q, np.array([0.5, -1, np.nan, 0.2], "f4"))
    assert list(found.status) == [0, l1jax.Status.INVALID, l1jax.Status.INVALID, 0]
    expected = [exact(B[0]), 0 * B[0], 0 * B[0], exact(B[0], 0.2)]
    np.testing.assert_allclose(found.x, expected, atol=5e-3)
    broken = path(np.where(Q.max() == Q, np.nan, Q), np.ones(4, "f4"))
    assert np.all(broken.status == l1jax.Status.INVALID)
    assert not broken.x.any()


def weighted(w):
    class Weighted(Penalty):
        def value(self, x):
            return jnp.sum(w * jnp.abs(x))

        def prox(self, v, step):
            return jnp.sign(v) * jnp.maximum(jnp.abs(v) - step * w, 0)

        def gauge(self, g):
            return jnp.max(jnp.abs(g) / w)

    return l1jax.solve(l1jax.Lasso(Q, B[0], LAM, penalty=Weighted())).x


def denoised(w):
    def denoiser(v, t):
        return jnp.sign(v) * jnp.maximum(jnp.abs(v) - t * w, 0)

    solver = solvers.PlugAndPlay(solvers.ISTA(), denoiser)
    return l1jax.solve(l1jax.Lasso(Q, B[0], LAM), solver).x


WAYS = {
    "grad": lambda x: jax.grad(loss(x)),
    "grad of jit": lambda x: jax.grad(jax.jit(loss(x))),
    "vmap": lambda x: lambda w: jax.vmap(x)(jnp.stack([w, w / 2])),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("closing", [weighted, denoised])
def test_penalties_and_denoisers_may_close_over_traced_values(closing, way):
    w = jnp.linspace(0.5, 1.5, 6)
    expected = WAYS[way](lambda w: exact(B[0], LAM * w))(w)
    assert np.any(expected)
    np.testing.assert_allclose(WAYS[way](closing)(w), expected, atol=5e-3)


def test_so_may_operators_and_solvers():
    @jax.jit
    def both(order, size):
        class Permuted(Operator):
            shape, dtype = (6, 6), np.dtype("f4")

            def forward(self, x):
                return x[order]

            def adjoint(self, y):
                return y[jnp.argsort(order)]

        class Damped(solvers.ISTA):
            def step(self, problem, state):
                new = super().step(problem, state)
                return new._replace(x=size * new.x + (1 - size) * state.x)

        function = FunctionOperator(lambda x: x[order], (6, 6))
        first = l1jax.solve(l1jax.Lasso(Permuted(), B[0], LAM), solvers.ISTA())
        return first.x, l1jax.solve(l1jax.Lasso(function, B[0], LAM), Damped()).x

    order = np.array([2, 0, 1, 5, 3, 4])
    np.testing.assert_allclose(both(order, 0.9), [exact(B[0], A=np.eye(6)[order])] * 2, atol=5e-3)


class Pairs(Penalty):
    """Its norms have no derivative at zero."""

    def value(self, x):
        return jnp.linalg.norm(x.reshape(2, 2), axis=1).sum()

    def prox(self, v, step):
        sizes = jnp.linalg.norm(v.reshape(2, 2), axis=1).repeat(2)
        return v * (1 - step / jnp.maximum(sizes, step))

    def gauge(self, g):
        return jnp.linalg.norm(g.reshape(2, 2), axis=1).max()


class Broken(Pairs):
    def prox(self, v, step):
        return super().prox(v, step) + jnp.sqrt(0 * v)


@pytest.mark.parametrize(
    ("penalty", "b", "expected"),
    [
        (Nuclear((2, 2)), [3, 0, 0, 3], -2),
        (Nuclear((2, 2)), [3, 1e-7, 0, 3], -2),
        (Pairs(), [3, 4, 0, 0], -1.4),
        (Broken(), [3, 4, 1, 2], np.nan),
    ],
)
def test_a_singular_formula_gives_the_derivative_or_nan_but_not_zero(penalty, b, expected):
    def total(lam):
        problem = l1jax.Lasso(Identity(4), np.array(b, "f4"), lam, penalty=penalty)
        return l1jax.solve(problem).x.sum()

    with pytest.warns(l1jax.ConvergenceWarning) if np.isnan(expected) else contextlib.nullcontext():
        np.testing.assert_allclose(jax.grad(total)(1.0), expected, rtol=5e-3)


BATCHED = {
    "solve_batch": lambda B: l1jax.solve_batch(l1jax.Lasso(Q, B, LAM), solvers.FISTA()).x,
    "vmap of Auto": jax.vmap(solved),
    "unroll": lambda B: l1jax.unroll(l1jax.Lasso(Q, B, LAM), solvers.FISTA(), 20).x,
}


@pytest.mark.parametrize("name", BATCHED)
def test_an_export_takes_any_number_of_trials(name):
    shape = jax.ShapeDtypeStruct(export.symbolic_shape("trials, 6"), np.float32)
    exported = export.export(jax.jit(BATCHED[name]))(shape)
    many = RNG.standard_normal((300, 6)).astype(np.float32)
    np.testing.assert_allclose(exported.call(many), exact(many), atol=5e-3)


def test_so_does_a_networks():
    net = learned.LISTA(Q, layers=2)
    shape = jax.ShapeDtypeStruct(export.symbolic_shape("trials, 6"), np.float32)
    np.testing.assert_allclose(export.export(jax.jit(net.__call__))(shape).call(B), net(B), 1e-5)


def test_an_export_gets_the_list_of_its_platform():
    def text(platform):
        function = jax.jit(jax.vmap(lambda b: l1jax.solve(l1jax.BasisPursuit(Q[:3], b)).x))
        return export.export(function, platforms=[platform])(B[:, :3]).mlir_module()

    cpu, cuda, tpu = map(text, ("cpu", "cuda", "tpu"))
    assert "xla_cpu_small_call" in cpu
    assert "xla_cpu_small_call" not in cuda + tpu
    assert "f64" in cuda
    assert "f64" not in tpu
