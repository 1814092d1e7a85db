"""Programs lower for accelerators, which needs no device, and ask for full-precision products."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import l1jax
from l1jax import operators as op
from l1jax import trials

PLATFORMS = ("cuda", "tpu")
MATRIX = np.arange(32, dtype=np.float32).reshape(4, 8) % 7
ROWS, TAPS = [0, 3, 4, 6], np.float32([1, 2, 3])

OPERATORS = {
    "Dense": lambda: op.Dense(MATRIX),
    "Sparse": lambda: op.Sparse(scipy.sparse.csr_array(MATRIX)),
    "PartialDCT": lambda: op.PartialDCT((2, 4), ROWS) @ op.PartialDCT(4096, range(8)),
    "PartialWHT": lambda: op.PartialWHT(4096, ROWS),
    "PartialFFT": lambda: op.PartialFFT(8, ROWS),
    "Wavelet": lambda: op.Wavelet((8, 131), "bior2.2", 2),
    "UndecimatedWavelet": lambda: op.UndecimatedWavelet((8, 8), "db2"),
    "Gradient": lambda: op.Gradient((2, 4)),
    "Difference": lambda: op.Difference(8, 2),
    "Sampling": lambda: op.Sampling(8, ROWS),
    "vstack": lambda: op.vstack([op.Dense(MATRIX), op.Identity(8)]),
    "algebra": lambda: (op.PartialFFT(8, ROWS) - MATRIX).T[:3],
    "separable": lambda: op.Convolution(np.ones((6, 6)), (8, 8)),
    "blocks": lambda: op.Convolution(np.ones(100), 8192),
    "Convolution": lambda: op.Convolution(TAPS, 8) @ op.Convolution(np.ones(300), 307, "valid"),
    "Diagonal": lambda: 2 * op.Diagonal(TAPS),
    "Kronecker": lambda: op.Kronecker(MATRIX, op.Difference(3)),
    "Identity": lambda: op.Identity(8),
    "hstack": lambda: op.hstack([op.Dense(MATRIX), op.Identity(4)]),
    "FunctionOperator": lambda: op.FunctionOperator(jnp.cumsum, (8, 8)),
}


@pytest.fixture(autouse=True)
def _as_on_an_accelerator(accelerator):
    with jax.enable_x64(False):
        yield


def precisions(function, *arguments):
    """For each matrix product or convolution in the exported program, whether it is exact."""
    exported = jax.export.export(jax.jit(function), platforms=PLATFORMS)(*arguments)
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", exported.mlir_module())
    return [line.count("HIGHEST") == 2 for line in products]


def test_the_check_sees_a_product_of_default_precision():
    assert set(precisions(lambda A: A @ A.T, MATRIX)) == {False}
    assert set(precisions(jnp.convolve, TAPS, TAPS)) == {False}


def test_no_operator_is_left_out():
    assert set(op.__all__) - set(OPERATORS) == {"Frame", "Operator", "dot_test", "leaf", "static"}


@pytest.mark.parametrize("name", OPERATORS)
def test_operators_lower(name):
    A = OPERATORS[name]()
    x = np.ones((A.shape[1], 3), np.float32)
    assert all(precisions(lambda A, x: (A.H @ (A @ x), A.H @ (A @ x[:, 0])), A, x))


@pytest.mark.parametrize(
    ("driver", "problem"),
    [
        (l1jax.solve, lambda: l1jax.BasisPursuit(MATRIX, MATRIX[:, 0])),
        (l1jax.solve, lambda: l1jax.BPDN(op.PartialDCT(64, ROWS), MATRIX[:, 0], 0.1)),
        (l1jax.solve_batch, lambda: l1jax.Lasso(MATRIX, MATRIX.T, 0.1)),
        (l1jax.solve, lambda: l1jax.Lasso(MATRIX, MATRIX.T, 0.1, joint=True)),
        (l1jax.solve, lambda: l1jax.Lasso(MATRIX, MATRIX[:, 0], 1, analysis=op.Gradient((2, 4)))),
        pytest.param(
            l1jax.solve,
            lambda: l1jax.Lasso(op.Identity(8), MATRIX[0], 1, analysis=op.Gradient(8)),
            marks=pytest.mark.exhaustive,
        ),
        pytest.param(
            l1jax.solve,
            lambda: l1jax.Lasso(MATRIX, MATRIX[:, 0], 1, bounds=(0, 1)),
            marks=pytest.mark.exhaustive,
        ),
    ],
    ids=["matrix", "transform", "batch", "joint", "variation", "trend", "bounds"],
)
def test_drivers_lower(driver, problem):
    problem = problem()
    found = precisions(driver, problem)
    assert all(found)
    assert found or not isinstance(problem.A, op.Dense)


def test_verdicts_lower():
    found = precisions(trials.recovers, MATRIX, MATRIX)
    assert found
    assert all(found)
