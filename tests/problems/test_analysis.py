"""Total variation and other analysis problems, against Clarabel and a certificate in NumPy."""

import jax
import numpy as np
import pytest
import scipy.sparse

import l1jax
from l1jax import operators as op
from l1jax import solvers
from l1jax._compile import device
from l1jax.operators import poisson
from l1jax.problems import repair
from tests.crosses import usually
from tests.reference import MODELS, draw
from tests.structured import Case, differences, random_case

CASES = [(model, "isotropic", "weights") for model in MODELS]
CASES += [
    ("BasisPursuit", "trend", "nonneg"),
    ("Lasso", "trend", "plain"),
    ("BPDN", "volume", "nonneg"),
    ("L1L1", "frame", "real"),
    ("RelaxedBPDN", "volume", "complex"),
]


@pytest.mark.parametrize(
    ("model", "structure", "option"),
    usually(
        CASES,
        ("BasisPursuit", "trend", "nonneg"),
        ("BPDN", "isotropic", "weights"),
        ("Lasso", "trend", "plain"),
        ("L1L1", "frame", "real"),
        ("RelaxedBPDN", "volume", "complex"),
    ),
)
def test_auto_agrees_with_clarabel(rng, model, structure, option):
    for _ in range(2):
        case = random_case(rng, model, structure, option)
        solution = l1jax.solve(case.problem)
        case.assert_optimal(solution)
    assert l1jax.solve(case.problem, init=solution).steps == 0


@pytest.mark.parametrize(
    ("solver", "model"),
    [(solvers.DualADM(), "Lasso"), (solvers.PrimalADM(), "BPDN"), (solvers.Proximity(), "L1L1")],
    ids=str,
)
def test_primal_dual_solvers_take_analysis(rng, solver, model):
    case = random_case(rng, model, "isotropic")
    case.assert_optimal(l1jax.solve(case.problem, solver, tol=1e-5, max_steps=200_000), 1e-5)


@pytest.mark.parametrize(
    "structure", usually(["isotropic", "trend", "frame"], "isotropic", "trend")
)
def test_the_bound_is_true_for_any_dual_vectors(rng, structure):
    case = random_case(rng, "Lasso", structure)
    optimum, solution = case.optimum() / case.scalars["lam"], l1jax.solve(case.problem)
    for size in (0, 1e-4, 1e-2, 1):
        y, z = (v + size * np.abs(v).max() * draw(rng, v.shape) for v in (solution.y, solution.z))
        found = l1jax.certify(case.problem, solution.x, y, z)
        assert found.dual <= optimum * (1 + 1e-8)
        assert (found.gap <= 1e-6) == (size == 0)
        np.testing.assert_allclose(case.D.T @ found.z, case.A.T @ found.y, atol=1e-9)
        assert case.norms(found.z).max() <= 1 + 1e-12
    assert l1jax.certify(case.problem, solution.x).dual <= optimum


@pytest.mark.exhaustive
def test_a_defect_that_cannot_be_repaired_is_not_certified(rng, monkeypatch):
    monkeypatch.setattr(repair, "MOST_UNKNOWNS", 0)
    D, b = differences((5, 7)), draw(rng, 35)
    options = {"analysis": scipy.sparse.csr_array(D)}
    case = Case("Lasso", (np.eye(35), b), {"lam": 0.5}, options, np.eye(35), b, D, np.arange(70))
    # With z = 0, this y has no gap at x = 0, and only Dᴴz = Aᴴy fails.
    found = l1jax.certify(case.problem, 0 * b, b / 0.5, np.zeros(70))
    assert found.gap < 1e-12 < 0.1 < found.infeasibility
    case.assert_optimal(l1jax.solve(case.problem))


def phantom(side):
    """Shepp and Logan's ellipses, with Toft's contrasts."""
    u, v = np.meshgrid(*2 * [np.linspace(-1, 1, side)])
    image = np.zeros((side, side))
    for value, a, b, x, y, degrees in [
        (1, 0.69, 0.92, 0, 0, 0),
        (-0.8, 0.6624, 0.874, 0, -0.0184, 0),
        (-0.2, 0.11, 0.31, 0.22, 0, -18),
        (-0.2, 0.16, 0.41, -0.22, 0, 18),
        (0.1, 0.21, 0.25, 0, 0.35, 0),
        (0.1, 0.046, 0.046, 0, 0.1, 0),
        (0.1, 0.046, 0.046, 0, -0.1, 0),
        (0.1, 0.046, 0.023, -0.08, -0.605, 0),
        (0.1, 0.023, 0.023, 0, -0.606, 0),
        (0.1, 0.023, 0.046, 0.06, -0.605, 0),
    ]:
        turned = (u - x + 1j * (v - y)) * np.exp(-1j * np.radians(degrees))
        image += value * (np.hypot(turned.real / a, turned.imag / b) <= 1)
    return image


def test_the_phantom_comes_back_from_30_percent_in_any_units(rng):
    image, D = phantom(128), op.Gradient((128, 128))
    for scale in (1, 1e-9, 1e9):
        rows, signs = rng.permutation(image.size)[:4915], rng.choice([-1.0, 1.0], image.size)
        A = op.PartialDCT(image.shape, rows) @ op.Diagonal(signs)
        problem = l1jax.BasisPursuit(A, A @ (scale * image), analysis=D, groups=D.groups)
        solution = l1jax.solve(problem)
        assert solution.converged
        assert solution.products < 700
        assert np.mean((solution.x / scale - image.ravel()) ** 2) < 1e-10


def test_a_loose_tolerance_is_certified_in_double_precision_eagerly_and_under_jit(rng):
    noisy, D = phantom(48) + 0.1 * draw(rng, (48, 48)), op.Gradient((48, 48))

    def denoised(b, lam):
        return l1jax.solve(l1jax.Lasso(op.Identity(b.size), b, lam, analysis=D), tol=1e-3)

    for solve, unit in ((denoised, 1.0), (denoised, 1e30), (jax.jit(denoised), 1.0)):
        solution = solve(unit * noisy.ravel(), unit * 0.1)
        x, y = (np.reshape(v, noisy.shape) for v in (solution.x / unit, solution.y))
        z = np.reshape(solution.z, (2, 48, 48))
        pull = sum(-np.diff(np.delete(z[a], -1, a), 1, a, prepend=0, append=0) for a in (0, 1))
        primal = np.sum((x - noisy) ** 2) / 0.2 + sum(abs(np.diff(x, axis=a)).sum() for a in (0, 1))
        np.testing.assert_allclose(pull, y, atol=1e-12)
        assert solution.converged
        assert abs(z).max() <= 1 + 1e-12
        assert np.sum(noisy * y - 0.05 * y**2) >= (1 - 1e-3) * primal


def test_a_constant_answer_and_an_impossible_one(rng):
    case = random_case(rng, "BasisPursuit", "trend", "nonneg")
    A = np.abs(case.A)
    flat = l1jax.solve(l1jax.BasisPursuit(A, A @ np.full(48, 3.0), **case.options))
    assert flat.converged
    np.testing.assert_allclose(flat.x, 3)
    with pytest.warns(l1jax.ConvergenceWarning, match="INFEASIBLE"):
        assert l1jax.solve(l1jax.BasisPursuit(A, -A.sum(1), **case.options)).steps < 500


def test_colour_denoising_is_joint_or_along_some_axes(rng):
    image, D = (
        np.repeat(draw(rng, (3, 6, 2)), 4, 2) + 0.1 * draw(rng, (3, 6, 8)),
        op.Gradient((6, 8)),
    )
    options = {"analysis": D, "groups": D.groups, "joint": True}
    flat = np.eye(144), image.ravel(), np.kron(np.eye(3), differences((6, 8))), np.arange(288) % 48
    case = Case("Lasso", (op.Identity(48), image.reshape(3, 48)), {"lam": 0.3}, options, *flat)
    joint = l1jax.solve(case.problem)
    case.assert_optimal(joint)
    assert joint.z.shape == (3, 96)
    options = {"analysis": op.Gradient(image.shape, axes=(1, 2)), "groups": flat[3]}
    sliced = l1jax.solve(l1jax.Lasso(np.eye(144), image.ravel(), 0.3, **options))
    np.testing.assert_allclose(sliced.x, joint.x.ravel(), atol=1e-3)


def test_overlapping_groups_are_an_analysis_operator(rng):
    members = np.concatenate([np.arange(start, start + 6) for start in range(0, 43, 3)])
    D, labels, (A, b) = (
        np.eye(48)[members],
        np.arange(90) // 6,
        random_case(rng, "Lasso", "blocks").given,
    )
    options = {"analysis": scipy.sparse.csr_array(D), "groups": 6}
    case = Case("Lasso", (A, b), {"lam": 2.0}, options, A, b, D, labels)
    case.assert_optimal(l1jax.solve(case.problem))


def test_a_batch_and_an_unrolled_run(rng):
    case = random_case(rng, "Lasso", "isotropic")
    (A, b), lam = case.given, case.scalars["lam"]
    solutions = l1jax.solve_batch(l1jax.Lasso(A, [b, 3 * b], [lam, 3 * lam], **case.options))
    case.assert_optimal(jax.tree.map(lambda a: a[0], solutions))
    np.testing.assert_allclose(solutions.x[1], 3 * solutions.x[0], atol=1e-4)
    unrolled = l1jax.unroll(case.problem, solvers.DualADM(), 3000)
    np.testing.assert_allclose(unrolled.history.objective[-1], case.optimum(), 1e-4)
    np.testing.assert_allclose(unrolled.history.residual[-1], np.linalg.norm(A @ unrolled.x - b))
    assert case.error(unrolled) == pytest.approx(float(unrolled.gap), abs=1e-9)


@pytest.mark.parametrize("on_cpu", [True, False])
@pytest.mark.parametrize(("shape", "periodic"), [((9,), False), ((5, 3, 4), False), ((4, 7), True)])
def test_poisson_solves(rng, shape, periodic, on_cpu, monkeypatch):
    monkeypatch.setattr(device, "CPU", device.CPU if on_cpu else device.ACCELERATOR)
    D, gradient = differences(shape, periodic), op.Gradient(shape, periodic=periodic)
    v = D.T @ draw(rng, len(D), True)
    solve = jax.jit(lambda shift: poisson.PoissonSolver.of(gradient, shift).solve(v))
    for shift in (0.0, 0.3):
        u = np.asarray(solve(np.float64(shift)))
        np.testing.assert_allclose(D.T @ D @ u + shift * u, v, atol=1e-12)


def test_bad_options_are_refused():
    A, b, D = np.ones((3, 6)), np.ones(3), op.Gradient((2, 3))
    for options, message in [
        ({"analysis": np.ones((6, 5))}, "must have 6 columns.*transpose"),
        ({"analysis": np.full((5, 6), np.nan)}, "analysis.*NaN"),
        ({"analysis": D, "weights": np.ones(6)}, "must have 12 entries: analysis"),
        ({"analysis": D, "groups": np.arange(6)}, "must have 12 entries: analysis"),
    ]:
        with pytest.raises(ValueError, match=message):
            l1jax.Lasso(A, b, 1.0, **options)
    problem = l1jax.Lasso(A, b, 1.0, analysis=D)
    with pytest.raises(
        ValueError, match=r"analysis\. Use one of Auto, DualADM, PrimalADM, Proximity\."
    ):
        l1jax.solve(problem, solvers.FISTA())
    with pytest.raises(ValueError, match="through solve"):
        solvers.DualADM().init(problem)
    with pytest.raises(ValueError, match="no analysis"):
        l1jax.certify(l1jax.Lasso(A, b, 1.0), np.ones(6), z=np.ones(6))


@pytest.mark.parametrize("batched", usually(["weights", "A", "labels"], "weights"))
@pytest.mark.parametrize("mapped", usually([False, True], False))
def test_a_batch_of_weights_for_the_groups_of_a_gradient(batched, mapped, rng):
    D, b, weights = op.Gradient((6, 6)), draw(rng, 36), rng.uniform(0.1, 0.5, (4, 36))
    given = {"A": np.eye(36), "weights": weights, "labels": np.tile(np.arange(36), 2)}
    if batched == "A":
        given["A"] = np.eye(36) * rng.uniform(1, 2, (4, 1, 1))
    if batched == "labels":
        given["labels"] = rng.permuted(np.tile(given["labels"], (4, 1)), axis=1)
    axes = {name: 0 if name in (batched, "weights") else None for name in given}

    def lasso(given):
        A = given["A"] if batched == "A" else op.Identity((6, 6))
        groups = given["labels"] if batched == "labels" else D.groups
        return l1jax.Lasso(A, b, 1.0, analysis=D, groups=groups, weights=given["weights"])

    if mapped:
        found = jax.vmap(lambda own: l1jax.solve(lasso(given | own)))(
            {name: given[name] for name in given if axes[name] == 0}
        )
    else:
        found = l1jax.solve_batch(lasso(given))
    assert found.converged.all()
    for trial, value in enumerate(lasso(given).objective(found.x)):
        A, w, labels = (v if axes[name] is None else v[trial] for name, v in given.items())
        case = Case("Lasso", (), {"lam": 1.0}, {"weights": w}, A, b, differences((6, 6)), labels)
        np.testing.assert_allclose(value, case.optimum(), rtol=1e-5)
