"""What a first call compiles, and what it need not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.optimize

import l1jax
from l1jax import solvers, trials
from l1jax._compile import programs
from l1jax.operators import (
    Convolution,
    Diagonal,
    Gradient,
    PartialDCT,
    PartialFFT,
    Wavelet,
    hstack,
    structure,
    vstack,
)
from l1jax.trials import devices
from l1jax.trials.padding import shared_rows
from tests.crosses import usually
from tests.reference import draw, sparse
from tests.solvers.auto.endings import keep_only


@pytest.fixture
def photograph(monkeypatch, rng):
    """A small operator that counts as large, and its matrix."""
    monkeypatch.setattr(structure, "LARGE", 100)
    monkeypatch.setattr(programs, "MANY_OPERATIONS", 20)
    rows, signs = rng.permutation(144)[:70], rng.choice([-1.0, 1.0], 144)
    matrix = scipy.fft.dctn(np.diag(signs).reshape(-1, 12, 12), axes=(1, 2), norm="ortho")
    return PartialDCT((12, 12), rows) @ Diagonal(signs), matrix.reshape(144, -1).T[rows]


def test_a_program_compiles_a_long_product_once(photograph, compilations, rng):
    (A, matrix), x = photograph, sparse(rng, 144, 6)
    problem = l1jax.BasisPursuit(A, matrix @ x)
    for solver in (None, solvers.DualADM()):
        solution = l1jax.solve(problem, solver, tol=1e-9)
        assert solution.converged
        np.testing.assert_allclose(solution.x, x, atol=1e-7)
    thrice = jax.jit(lambda x: [A @ (k * x) for k in (1, 2, 3)]).lower(x).as_text()
    assert thrice.count("stablehlo.fft") == 1
    assert thrice.count('inlineable = "false"') >= 3
    before = compilations()
    l1jax.solve(l1jax.BasisPursuit(A, 2 * matrix @ x), solver)
    assert compilations() == before


@pytest.mark.parametrize("bounded", usually([False, True], False))
def test_a_large_deblurring_takes_first_order_steps(bounded, rng):
    shape, kernel = (256, 256), np.outer([1, 6, 1], [1, 6, 1]) / 64
    A = Convolution(kernel, shape) @ Wavelet(shape, "haar", 2).H
    x = np.abs(sparse(rng, 256**2, 50)) + 0.0
    problem = l1jax.Lasso(A, A @ x, 1e-3, bounds=(0, 9) if bounded else None)
    solution = l1jax.solve(problem, None if bounded else solvers.FISTA(), tol=1e-2)
    assert solution.converged
    np.testing.assert_allclose(solution.x, x, atol=0.05)


def test_total_variation_on_a_large_operator(photograph):
    (A, matrix), image = photograph, np.kron([[1.0, 2.0], [0.0, 4.0]], np.ones((6, 6))).ravel()
    solution = l1jax.solve(l1jax.BasisPursuit(A, matrix @ image, analysis=Gradient((12, 12))))
    assert solution.converged
    np.testing.assert_allclose(solution.x, image, atol=1e-4)


@pytest.mark.parametrize("device", ["cpu", "accelerator"])
@pytest.mark.parametrize("stack", [vstack, hstack])
def test_like_blocks_compile_as_one(stack, device, request, rng):
    if device == "accelerator":
        request.getfixturevalue(device)
    maps, rows = draw(rng, (8, 6), True), [rng.permutation(6)[:4] for _ in range(8)]

    def build(maps):
        return stack([PartialFFT(6, r) @ Diagonal(c) for r, c in zip(rows, maps, strict=True)])

    blocks = [
        np.fft.fft(np.diag(c), axis=0, norm="ortho")[r] for r, c in zip(rows, maps, strict=True)
    ]
    A, matrix = build(maps), getattr(np, stack.__name__)(blocks)
    x, y = draw(rng, matrix.shape[1], True), draw(rng, len(matrix), True)
    np.testing.assert_allclose(A @ x, matrix @ x)
    np.testing.assert_allclose(A.H @ y, matrix.conj().T @ y)
    assert str(jax.make_jaxpr(lambda A: A.H @ (A @ x))(A)).count("fft[") == 2
    slope = jax.grad(lambda t: jnp.vdot(y, build(t * maps) @ x).real)(1.0)
    assert slope == pytest.approx(np.vdot(y, matrix @ x).real)


def test_an_eager_derivative_reaches_only_the_solvers_that_it_needs(monkeypatch, rng):
    keep_only(monkeypatch, "ProximalCG")
    A = draw(rng, (100, 256))
    b = A @ sparse(rng, 256, 5)

    def x(b):
        return l1jax.solve(l1jax.Lasso(A, b, 10.0), tol=1e-10).x

    used = A[:, x(b) != 0]
    expected = np.linalg.pinv(used).sum(0)
    np.testing.assert_allclose(jax.grad(lambda b: x(b).sum())(b), expected, atol=1e-8)
    assert jax.jvp(x, (b,), (b,))[1].sum() == pytest.approx(expected @ b)


@pytest.mark.parametrize("solver", [trials.recovers, solvers.Auto()], ids=["verdicts", "Auto"])
def test_neighbouring_m_share_a_size_and_keep_their_outcomes(solver, monkeypatch):
    def sweep(m):
        grid = {"n": 32, "m": m, "k": [3, 7, 15]}
        return trials.sweep(grid, 20, key=jax.random.key(0), solver=solver, progress=False)

    sizes, run = set(), devices.run_chunk
    monkeypatch.setattr(devices, "run_chunk", lambda one, *a: sizes.add(one.rows) or run(one, *a))
    together = sweep([14, 16])
    assert sizes == {16}
    expected = []
    for i in range(20):  # as the docstring says that they are drawn
        keys = jax.random.split(jax.random.fold_in(jax.random.key(0), i), 3)
        A = np.asarray(trials.gaussian(keys[0], 14, 32).matrix)
        signals = (np.asarray(trials.sparse_signal(keys[1], 32, k)) for k in (3, 7, 15))
        expected.append([is_recovered(A, x) for x in signals])
    assert list(together.successes[:3]) == list(np.sum(expected, 0))
    assert not together.undecided.any()


def is_recovered(A, x):
    found = scipy.optimize.linprog(np.ones(64), A_eq=np.hstack([A, -A]), b_eq=A @ x).x
    return np.allclose(found[:32] - found[32:], x, atol=1e-6)


def test_padding_adds_little_work_and_none_to_a_long_sweep():
    heights = range(20, 180, 20)
    rows = shared_rows(dict.fromkeys(heights, 60), 200)
    assert len(set(rows.values())) == 3
    assert all(size >= m for m, size in rows.items())
    assert sum(size**2 for size in rows.values()) <= 1.3 * sum(m**2 for m in heights)
    assert shared_rows(dict.fromkeys(heights, 10**5), 200) == {m: m for m in heights}
