"""A program that is traced on a CPU asks each platform for the precision that is exact there."""

import re

import jax
import numpy as np
import pytest

import l1jax
from l1jax._compile import device
from l1jax._compile.programs import program
from l1jax._linalg.products import matmul
from l1jax.operators import FunctionOperator
from l1jax.solvers import FISTA

A, B = np.arange(32.0).reshape(4, 8) % 7, np.ones(4)


def unrolled(A, b):
    return l1jax.unroll(l1jax.Lasso(A, b, 0.1), FISTA(), steps=3).x.sum()


def solved(A, b):
    return l1jax.solve(l1jax.Lasso(A, b, 0.1), FISTA()).x


def through_a_function(A, b):
    return solved(FunctionOperator(lambda x, A: A @ x, A.shape, args=(A,)), b)


def through_a_closure(A, b):
    return solved(FunctionOperator(lambda x: A @ x, A.shape), b)


def highest(function, platform):
    """Whether each product asks for the highest precision: all, and those with a vector."""
    text = jax.export.export(jax.jit(function), platforms=[platform])(A, B).mlir_module()
    products = re.findall(r"stablehlo\.dot_general\b.*", text)
    by_vector = [line for line in products if re.search(r"tensor<\d+xf", line)]
    return [{"HIGHEST" in line for line in lines} for lines in (products, by_vector)]


@pytest.mark.parametrize(
    "function", [unrolled, jax.grad(unrolled), solved, through_a_function, through_a_closure]
)
def test_only_an_accelerator_is_asked_for_the_highest(function):
    assert highest(function, "cuda")[0] == {True}
    assert highest(function, "cpu")[1] == {False}


@pytest.mark.parametrize("platforms", [["cpu"], ["cpu", "cuda"]])
def test_an_eager_program_allows_for_arrays_on_another_backend(platforms, monkeypatch):
    monkeypatch.setattr(device, "backends", lambda: platforms)
    asked = []

    def square(A):
        asked.append("HIGHEST" in str(jax.make_jaxpr(lambda A: matmul(A, A.T))(A)))
        return A

    program(square)(A)
    assert asked == ["cuda" in platforms]


def test_a_users_default_precision_does_not_reach_our_products():
    with jax.enable_x64(False), jax.default_matmul_precision("BF16_BF16_F32"):
        found = jax.jit(matmul)(A / 3, np.ones(8) / 7)
    np.testing.assert_allclose(found, A.sum(1) / 21, rtol=1e-6)
