"""Input that is refused eagerly, and is `INVALID` for its own problem alone when traced."""

import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import l1jax
from l1jax import BPDN, L1L1, BasisPursuit, Lasso, Status
from l1jax.operators import Dense, FunctionOperator, PartialDCT
from l1jax.solvers import DualADM, Proximity
from tests.inputs.cases import A, B, M, N, X, jitted, vmapped

ONES = np.ones(N)


def spoil(array, value):
    array = array.copy()
    array.flat[5] = value
    return array


REFUSALS = [
    (lambda: BasisPursuit(spoil(A, np.nan), B), r"A has NaN or infinity at index \(0, 5\)"),
    (lambda: BasisPursuit(scipy.sparse.csr_array(spoil(A, np.inf)), B), "A has NaN"),
    (lambda: BasisPursuit(A, spoil(B, np.inf)), "b has NaN or infinity"),
    (lambda: Dense(jax.numpy.array(spoil(np.ones((600, 600)), np.inf))), r"at index \(0, 5\), in"),
    (lambda: Dense(spoil(np.ones((600, 2000)), np.nan)[::-1]), r"at index \(599, 5\)"),
    (lambda: BPDN(A, B, np.nan), "epsilon has NaN"),
    (lambda: Lasso(A, B, np.inf), "lam has NaN or infinity"),
    (lambda: BasisPursuit(A, np.ma.masked_greater(B, 0)), "b has masked"),
    (lambda: BasisPursuit(A, pd.Series([1] * (M - 1) + [None], dtype="Int64")), "b (has|must)"),
    (lambda: BasisPursuit(A.astype(str), B), "A must hold numbers"),
    (lambda: BasisPursuit(pd.DataFrame(A).assign(name="x"), B), "A must hold numbers"),
    (lambda: Lasso(A, B, "0.1"), "lam must hold numbers"),
    (lambda: Lasso(A, B, None), "lam must hold numbers"),
    (lambda: BasisPursuit([[1, 2], [3]], [1, 2]), "A is ragged"),
    (lambda: BasisPursuit(np.zeros((0, 3)), []), "A is empty"),
    (lambda: BasisPursuit(np.sum, B), "FunctionOperator"),
    (lambda: BPDN(A, B, -1), "epsilon must be zero or positive"),
    (lambda: BasisPursuit(A, B, weights=spoil(ONES, -1)), "weights has negative"),
    (lambda: BasisPursuit(A, B, weights=spoil(ONES, np.nan)), "weights has negative or NaN"),
    (lambda: BasisPursuit(A, B, weights=ONES * 1j), "weights must be real"),
    (lambda: Lasso(A, B, 0), "lam must be positive"),
    (lambda: L1L1(A, B, -2), "nu must be positive"),
    (lambda: l1jax.solve(BasisPursuit(A, B), tol=0), "tol must be positive"),
    (lambda: l1jax.solve(BasisPursuit(A, B), max_steps=-1), "max_steps"),
    (lambda: l1jax.solve(BasisPursuit(A, B), max_steps=2.5), "max_steps"),
    (lambda: l1jax.solve(BasisPursuit(A, B), stop="never"), "stop must be one of"),
    (lambda: l1jax.solve(BasisPursuit(A, B), init=B), r"init has shape \(12,\)"),
    (lambda: l1jax.solve(BasisPursuit(A, B), init=spoil(X, np.nan)), "init has NaN"),
    (lambda: l1jax.solve(BasisPursuit(A, B), DualADM), "parentheses"),
    (lambda: type("Own", (DualADM,), {"models": ("Lasso",)}), "must hold classes"),
    (lambda: l1jax.solve(A, B), "problem must be a model"),
    (lambda: DualADM(beta=np.nan), "beta has NaN"),
    (lambda: BasisPursuit(A.T, B), r"\(12,\).*\(24, 12\).*transpose of A"),
    (lambda: BasisPursuit(A, np.stack([B] * 3, 1)), r"\(12, 3\).*transpose b"),
    (lambda: BasisPursuit(A, B, weights=B**2), r"weights has shape \(12,\).*\(12, 24\)"),
    (lambda: l1jax.solve(BasisPursuit(A, np.stack([B] * 3))), "solve_batch"),
    (lambda: l1jax.solve(Lasso(A, B, [1, 2])), "solve_batch"),
    (lambda: jitted(BasisPursuit, False, A, B[1:]), r"\(11,\).*\(12, 24\)"),
    (lambda: jax.vmap(lambda b: BasisPursuit(A, b))(A), r"\(24,\).*\(12, 24\)"),
    (
        lambda: l1jax.solve(Lasso(FunctionOperator(lambda x: x * np.nan, (M, M)), B, 1), DualADM()),
        "NaN",
    ),
]


@pytest.mark.parametrize(("call", "message"), REFUSALS, ids=[m for _, m in REFUSALS])
def test_refusals_name_the_argument_and_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


GOOD = {"A": A, "b": B, "scalars": (0.0,), "weights": ONES, "tol": 1e-6}


@pytest.mark.parametrize(
    "bad",
    [
        {"A": spoil(A, np.nan)},
        {"A": spoil(A, np.inf)},
        {"b": spoil(B, np.nan)},
        {"b": spoil(B, -np.inf)},
        {"scalars": (-1.0,)},
        {"scalars": (np.nan,)},
        {"weights": spoil(ONES, -1)},
        {"weights": spoil(ONES, np.nan)},
        {"tol": 0.0},
    ],
    ids=lambda bad: next(iter(bad)),
)
def test_a_traced_bad_value_is_invalid_at_once(bad):
    arguments = tuple((GOOD | bad).values())
    alone = jitted(BPDN, False, *arguments)
    assert (alone.status, alone.steps, alone.converged) == (Status.INVALID, 0, False)
    both = vmapped(BPDN, arguments, tuple(GOOD.values()))
    assert both.status.tolist() == [Status.INVALID, Status.CONVERGED]
    np.testing.assert_allclose(both.x, [0 * X, X], atol=1e-12)


def test_traced_parameters_out_of_range_are_invalid():
    def solve(lam, gamma):
        return l1jax.solve(Lasso(A, B, lam), DualADM(gamma=gamma)).status

    statuses = jax.vmap(solve)(np.array([1.0, 0.0, 1.0]), np.array([1.0, 1.0, 2.0]))
    assert statuses.tolist() == [Status.CONVERGED, Status.INVALID, Status.INVALID]


def test_traced_rows_that_repeat_or_are_out_of_range_are_invalid():
    def solve(rows):
        return l1jax.solve(Lasso(PartialDCT(N, rows), B[:3], 1.0), Proximity()).status

    statuses = jax.vmap(solve)(np.array([[0, 5, 23], [0, 5, 24], [-1, 5, 7], [5, 0, 5]]))
    assert statuses.tolist() == [Status.CONVERGED] + [Status.INVALID] * 3


CAPPED = """
import resource
import numpy as np, scipy.sparse, l1jax
from l1jax import solvers
problem = l1jax.BasisPursuit(scipy.sparse.eye_array(100_000, 200_000), np.ones(100_000))
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**31, used + 2**31))
for solver in (solvers.ProjectionADMM(), solvers.InteriorPoint(), solvers.Homotopy()):
    try:
        l1jax.solve(problem, solver)
    except ValueError as error:
        print(error)
print(l1jax.solve(problem).converged)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_an_oversized_factorisation_is_refused_under_a_memory_cap():
    run = subprocess.run(
        [sys.executable, "-c", CAPPED], capture_output=True, text=True, timeout=120
    )
    *refusals, converged = run.stdout.splitlines()
    assert len(refusals) == 3, run.stderr
    assert all("max_bytes" in line and "matrix-free" in line for line in refusals)
    assert converged == "True"
