"""Users' pytrees as a solver's parameters, denoisers, and networks of their own."""

import dataclasses
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen

import l1jax
from l1jax import _files, solvers
from l1jax.learned import Unrolled, load, save, train
from l1jax.operators import Dense
from l1jax.solvers import FISTA, ISTA, PlugAndPlay, per_step
from tests.drivers.differences import assert_close, central_difference, direction, pairing
from tests.learned import own
from tests.reference import draw

M, N, STEPS = 6, 14, 3
KEY, RNG = jax.random.key(0), np.random.default_rng(0)
A = np.linalg.qr(draw(RNG, (N, M)))[0].T
X = draw(RNG, (40, N)) * (RNG.random((40, N)) < 0.2)
B = X @ A.T
PROBLEM = l1jax.Lasso(Dense(A, orthonormal_rows=True), draw(RNG, M), 0.1)
SCALES = RNG.uniform(0.5, 1, (STEPS, N))


def nnx_layer():
    """Flax's NNX reads private parts of JAX, so for a while it may not import with the newest."""
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
    return nnx.Linear(N, N, rngs=nnx.Rngs(0))


SOLVERS = {
    "dict": lambda: own.WithDict({"step": 0.5, "scales": per_step(SCALES)}),
    "matrix": lambda: own.WithMatrix(0.5 * np.eye(N) + 0.01),
    "equinox": lambda: own.WithModule(eqx.nn.MLP(N, N, 5, 1, jnp.tanh, key=KEY)),
    "nnx": lambda: own.WithModule(nnx_layer()),
    "linen": lambda: own.WithLinen(linen.Dense(N).init(KEY, X[0]), module=linen.Dense(N)),
}


def soft(v, threshold):
    return jnp.sign(v) * jnp.maximum(jnp.abs(v) - threshold, 0)


@pytest.mark.parametrize("kind", SOLVERS)
def test_derivatives_match_finite_differences(rng, kind):
    solver = jax.tree.map(lambda a: jnp.asarray(np.asarray(a, float)), SOLVERS[kind]())
    run = jax.jit(jax.value_and_grad(lambda s: jnp.sum(l1jax.unroll(PROBLEM, s, STEPS).x ** 2)))
    change = direction(rng, solver)
    expected = central_difference(lambda s: run(s)[0], solver, change)
    assert_close(pairing(run(solver)[1], change), expected)
    assert type(run(solver)[1].params) is type(solver.params)


@pytest.mark.parametrize("kind", SOLVERS)
def test_they_are_trained_saved_and_loaded(kind, tmp_path):
    start = Unrolled(PROBLEM, SOLVERS[kind](), STEPS)
    net, log = train(start, (B, X), key=KEY, steps=100, validation=(B, X))
    assert log.validation[-1] < log.validation[0] - 0.2
    assert all(np.any(v) for name, v in net.parameters.items() if name != "log_lam")
    assert type(net.trained_solver.params) is type(start.solver.params)
    save(tmp_path / "net", net)
    assert np.array_equal(load(tmp_path / "net")(B), net(B))


def test_marks_and_vectors_give_each_step_its_own():
    x = np.zeros(N)
    for scales, threshold in zip(SCALES, (0.03, 0.02, 0.01), strict=True):
        x = soft(x + 0.5 * scales * (A.T @ (PROBLEM.b - A @ x)), threshold)
    solver = dataclasses.replace(SOLVERS["dict"](), threshold=[0.03, 0.02, 0.01])
    assert_close(l1jax.unroll(PROBLEM, solver, STEPS).x, x, 1e-12)


def test_other_vectors_and_matrices_are_shared_in_every_driver():
    class Diagonal(own.Gradient):
        def change(self, g):
            return self.params * g

    batch, expected = l1jax.Lasso(PROBLEM.A, B[:5], 0.1), []
    for b in B[:5]:
        expected.append(l1jax.unroll(l1jax.Lasso(PROBLEM.A, b, 0.1), ISTA(0.5), 500).x)
    for solver in (Diagonal(np.full(N, 0.5), 0.05), own.WithMatrix(np.eye(N) / 2, 0.05)):
        unrolled = l1jax.unroll(batch, solver, 500)
        assert unrolled.history.gap.shape == (5, 500)
        assert_close(unrolled.x, np.array(expected), 1e-12)
        assert_close(l1jax.solve_batch(batch, solver, tol=1e-9).x, unrolled.x, 1e-4)


@pytest.mark.parametrize(
    "name", ["ISTA", "FISTA", "Proximity", "PrimalADM", "DualADM", "ProjectionADMM"]
)
def test_soft_thresholding_as_a_denoiser_changes_only_the_claim(name):
    solver = getattr(solvers, name)()
    problem = PROBLEM if "ISTA" in name else l1jax.BasisPursuit(PROBLEM.A, B[1])
    plain, plugged = (
        l1jax.unroll(problem, s, 300, tol=0.1, record=nothing)
        for s in (solver, PlugAndPlay(solver, soft))
    )
    assert_close(plugged.x, plain.x, 1e-9)
    assert (plain.converged, plugged.converged, plugged.gap) == (True, False, np.inf)


def nothing(problem, state):
    return None


def ridge(weight, v, threshold):
    return v / (1 + weight * threshold)


def test_solve_takes_a_denoiser_to_its_fixed_point_and_differentiates_it():
    solver = PlugAndPlay(ISTA(), jax.tree_util.Partial(ridge, 3.0))
    with warnings.catch_warnings(action="error"):
        solution = l1jax.solve(PROBLEM, solver, tol=1e-12)
    assert_close(solution.x, np.linalg.solve(A.T @ A + 0.3 * np.eye(N), A.T @ PROBLEM.b), 1e-9)
    assert (solution.converged, solution.status) == (False, l1jax.Status.SMALL_CHANGE)
    slope = jax.grad(lambda s: l1jax.solve(PROBLEM, s, tol=1e-12).x.sum())(solver).denoiser.args[0]
    assert_close(slope, -0.1 * np.linalg.solve(A.T @ A + 0.3 * np.eye(N), solution.x).sum(), 1e-7)


def test_another_solver_with_no_certificate_has_no_derivative():
    class Heuristic(ISTA):
        certifiable = False

    with pytest.raises(TypeError, match=r"Differentiate l1jax\.unroll"):
        jax.grad(lambda tau: l1jax.solve(PROBLEM, Heuristic(tau)).x.sum())(1e-3)


def test_a_function_of_ones_own_comes_back_through_like(tmp_path):
    start = Unrolled(PROBLEM, PlugAndPlay(FISTA(), jax.tree_util.Partial(ridge, 3.0)), STEPS)
    assert {"log_solver.tau", "log_lam"} < start.parameters.keys()
    net = start.with_parameters(jax.tree.map(lambda a: a + 0.1, start.parameters))
    save(tmp_path / "net", net)
    with pytest.raises(ValueError, match=r"code of ridge.*like="):
        load(tmp_path / "net")
    assert np.array_equal(load(tmp_path / "net", like=start)(B), net(B))


def test_a_file_cannot_name_any_other_function(tmp_path):
    save(tmp_path / "net", Unrolled(PROBLEM, SOLVERS["equinox"](), STEPS))
    version, header, arrays = _files.read(tmp_path / "net", "network", 99)
    header["fields"]["solver"]["fields"]["params"]["packed"]["others"]["tuple"][-1] = {
        "known": "jax.numpy.load"
    }
    _files.write(tmp_path / "net", "network", version, header, arrays)
    with pytest.raises(ValueError, match="cannot be rebuilt"):
        load(tmp_path / "net")


def test_a_network_of_ones_own(tmp_path):
    start = own.Landweber({"steps": np.full(STEPS, 0.1)}, STEPS, A)
    assert_close(start(B), (1 - 0.9**STEPS) * B @ A, 1e-12)
    net, _ = train(start, (B, B @ A), key=KEY, steps=300)
    assert_close(net(B), B @ A, 0.02)
    save(tmp_path / "net", net)
    assert np.array_equal(load(tmp_path / "net")(B), net(B))


def test_a_network_with_a_module_for_parameters():
    class Direct(l1jax.learned.Network):
        shape = (M, N)

        def forward(self, b):
            return jax.vmap(self.parameters)(b)[None]

    net, log = train(Direct(eqx.nn.MLP(M, N, 8, 1, key=KEY), 1), (B, X), key=KEY, steps=20)
    assert isinstance(net.parameters, eqx.nn.MLP)
    assert log.loss[-1] < log.loss[0] - 0.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: l1jax.unroll(PROBLEM, SOLVERS["dict"](), 5), r"params\.scales.*each of the 5"),
        (lambda: l1jax.solve(PROBLEM, SOLVERS["dict"]()), "marked per_step.*Use unroll"),
        (lambda: own.WithDict({"step": np.nan}), "params has NaN"),
        (lambda: own.WithDict({"step": {1, 2}}), "must be hashable"),
        (lambda: ISTA(tau={"step": 1}), "tau must hold numbers"),
        (lambda: PlugAndPlay(solvers.SpaRSA(), soft), "relies on more of the ℓ1 norm"),
        (lambda: PlugAndPlay(ISTA(), np.eye(2)), "denoiser must be a function"),
        (lambda: l1jax.unroll(PROBLEM, PlugAndPlay(ISTA(), lambda v, t: t), 2), "return 14"),
        (lambda: own.Landweber({"steps": np.ones(2)}, 3, A)(B), r"forward must give shape"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
