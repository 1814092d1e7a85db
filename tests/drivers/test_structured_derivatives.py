"""Derivatives with groups, joint sparsity and analysis, against finite differences."""

import jax
import numpy as np
import pytest

import l1jax
from l1jax.learned import Unrolled
from l1jax.solvers import FISTA, DualADM
from tests.crosses import usually
from tests.drivers.differences import assert_close, central_difference, direction, pairing
from tests.reference import draw
from tests.structured import random_case


def as_function(case, rng):
    """The case's arrays, with positive weights, and the function that builds its problem."""
    A, b = case.given
    if case.model in ("BasisPursuit", "L1L1"):  # an exact fit is a kink
        b = b + 0.3 * np.std(b) * draw(rng, b.shape, np.iscomplexobj(b))
    arrays = {"A": A, "b": b, "weights": rng.uniform(0.7, 1.5, case.w.size), **case.scalars}
    if isinstance(case.options.get("analysis"), np.ndarray):
        arrays["analysis"] = case.D
    return arrays, lambda arrays: getattr(l1jax, case.model)(**case.options | arrays)


@pytest.mark.parametrize(
    ("model", "structure", "option"),
    usually(
        [
            ("Lasso", "scattered", "nonneg"),
            ("BPDN", "joint", "complex"),
            ("BasisPursuit", "blocks", "plain"),
            ("Lasso", "trend", "plain"),
            ("BPDN", "isotropic", "nonneg"),
            ("L1L1", "isotropic", "plain"),
        ],
        ("BPDN", "joint", "complex"),
    ),
)
def test_implicit_derivatives_match_finite_differences(rng, model, structure, option):
    arrays, build = as_function(random_case(rng, model, structure, option), rng)
    solution = l1jax.solve(build(arrays), tol=1e-11)
    change, weight = direction(rng, arrays), draw(rng, solution.x.shape, option == "complex")

    def polished(arrays):
        """On a curved cone, a small gap leaves x with too few digits for a difference."""
        start = l1jax.solve(build(arrays), tol=1e-11)
        return l1jax.unroll(build(arrays), DualADM(), 5000, init=start).x

    expected = central_difference(polished, arrays, change, 1e-5)

    @jax.jit
    def derivatives(arrays):
        def finished(arrays):
            return l1jax.solve(build(arrays), DualADM(), tol=1e-9, max_steps=0, init=solution).x

        _, linear = jax.linearize(finished, arrays)
        return linear(change), jax.linear_transpose(linear, arrays)(weight)[0]

    forward, backward = derivatives(arrays)
    assert_close(forward, expected, 1e-4)
    np.testing.assert_allclose(pairing(backward, change), pairing(weight, expected), 1e-4)


@pytest.mark.parametrize(("structure", "solver"), [("joint", FISTA()), ("isotropic", DualADM())])
def test_unrolled_gradients_match_finite_differences(rng, structure, solver):
    arrays, build = as_function(random_case(rng, "Lasso", structure), rng)
    A = arrays.pop("A")

    @jax.jit
    def loss(arrays):
        return l1jax.unroll(build(arrays | {"A": A}), solver, 15).history.objective[-1]

    change = direction(rng, arrays)
    expected = central_difference(loss, arrays, change)
    np.testing.assert_allclose(pairing(jax.grad(loss)(arrays), change), expected, 1e-5)


def test_an_untrained_network_is_the_unrolled_solver(rng):
    case = random_case(rng, "Lasso", "isotropic")
    net = Unrolled(case.problem, DualADM(), 5)
    np.testing.assert_allclose(net(case.b), l1jax.unroll(case.problem, DualADM(), 5).x)
    bolder = net.with_parameters(net.parameters | {"log_lam": np.full(5, np.log(2))})
    doubled = l1jax.Lasso(*case.given, 2 * case.scalars["lam"], **case.options)
    np.testing.assert_allclose(bolder(case.b), l1jax.unroll(doubled, DualADM(), 5).x)
