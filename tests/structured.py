"""Problems with groups, joint sparsity or analysis, with Clarabel's answers and a NumPy audit."""

import dataclasses

import cvxpy as cp
import numpy as np

import l1jax
from l1jax.operators import Gradient
from tests.reference import conic_minimum, draw

TIGHT = {"tol_gap_abs": 1e-10, "static_regularization_constant": 1e-7}
STRUCTURES = ("blocks", "scattered", "joint", "isotropic", "trend", "volume", "frame")


def differences(shape, periodic=False):
    """The matrix of a gradient, from NumPy."""
    basis = np.eye(np.prod(shape)).reshape(-1, *shape)

    def along(axis):
        edge = np.take(basis, [0 if periodic else -1], axis)
        return np.diff(basis, axis=axis, append=edge).reshape(len(basis), -1).T

    return np.vstack([along(axis + 1) for axis in range(len(shape))])


@dataclasses.dataclass
class Case:
    """A problem as the user gives it, and as flat arrays: min Σ w‖(Dx)_g‖ + F(b − Ax)."""

    model: str
    given: tuple
    scalars: dict
    options: dict
    A: np.ndarray
    b: np.ndarray
    D: np.ndarray
    labels: np.ndarray

    @property
    def problem(self):
        return getattr(l1jax, self.model)(*self.given, **self.scalars, **self.options)

    @property
    def w(self):
        return self.options.get("weights", 1) * np.ones(self.labels.max() + 1)

    @property
    def real(self):
        return self.options.get("real") or self.options.get("nonneg") or np.isrealobj(self.b)

    def norms(self, v):
        return np.sqrt(np.bincount(self.labels, np.abs(v) ** 2))

    def optimum(self):
        """The optimal objective, by Clarabel."""
        x = cp.Variable(self.A.shape[1], complex=not self.real)
        r, parts = self.A @ x - self.b, [self.D[self.labels == g] for g in range(self.w.size)]
        terms = [(w, D @ x) for w, D in zip(self.w, parts, strict=True) if D.any()]
        penalty = sum(w * cp.norm(v) for w, v in terms if 0 < w < np.inf)
        constraints = [v == 0 for w, v in terms if w == np.inf]
        constraints += [x >= 0] if self.options.get("nonneg") else []
        return conic_minimum(penalty, r, constraints, **self.scalars, **TIGHT)

    def error(self, solution):
        """The largest of the gap and every violation, for x, y and z as they are."""
        epsilon, lam, nu = (self.scalars.get(name, 0) for name in ("epsilon", "lam", "nu"))
        x, y = (np.ravel(v) * np.ones(1) for v in (solution.x, solution.y))
        g, w, nonneg = self.A.conj().T @ y, self.w, self.options.get("nonneg")
        assert not nonneg or x.min() >= 0
        z = g if solution.z is None else np.ravel(solution.z)
        defect = g - self.D.conj().T @ z
        if self.real:
            z, defect = z.real if solution.z is None else z, defect.real
        if nonneg:
            z, defect = np.maximum(z, 0) if solution.z is None else z, np.maximum(defect, 0)
        sizes, r, finite = self.norms(self.D @ x), self.b - self.A @ x, np.isfinite(w)
        distance = max(np.linalg.norm(r) - epsilon, 0)
        primal = w[finite] @ sizes[finite]
        primal += np.abs(r).sum() / nu if nu else distance**2 / (2 * lam) if lam else 0
        dual = np.vdot(self.b, y).real - epsilon * np.linalg.norm(y) - lam * np.vdot(y, y).real / 2
        return max(
            abs(primal - dual) / primal,
            0 if lam or nu else distance / np.linalg.norm(self.b),
            np.max(self.norms(z) - w) / w[w > 0].min(),
            nu * np.abs(y).max() - 1,
            np.linalg.norm(defect) / np.linalg.norm(g),
            np.linalg.norm(sizes[~finite]) / np.linalg.norm(sizes),
        )

    def assert_optimal(self, solution, tol=1e-6):
        """Converged, with a certificate that NumPy confirms, at Clarabel's objective."""
        assert solution.converged, solution
        assert self.error(solution) <= 1.05 * tol
        objective = self.problem.objective(solution.x)
        np.testing.assert_allclose(objective, self.optimum(), rtol=max(1e-5, 10 * tol))


def _structure(rng, structure, complex_):
    """The options, the matrix of D, the labels of Dx's entries, and a signal that suits them."""
    if structure in ("blocks", "scattered", "joint"):
        labels = np.arange(48) // 4
        if structure == "scattered":
            labels = rng.permutation(np.append(np.arange(12), rng.integers(0, 12, 36)))
        options = {"groups": 4 if structure == "blocks" else labels}
        if structure == "joint":
            options, labels = {"joint": True}, np.tile(np.arange(48), 3)
        active = rng.choice(labels.max() + 1, (labels.max() + 1) // 6, replace=False)
        x = draw(rng, labels.size, complex_) * np.isin(labels, active)
        return options, np.eye(labels.size), labels, x
    if structure == "trend":
        D, x = np.diff(np.eye(48), 2, axis=0), draw(rng, 48, complex_) * (rng.random(48) < 0.1)
        return {"analysis": D}, D, np.arange(46), np.cumsum(np.cumsum(x)) / 10 + 1
    if structure == "frame":
        D = np.linalg.qr(rng.standard_normal((72, 48)))[0]
        analysis = l1jax.operators.Dense(D.T, orthonormal_rows=True).H
        return {"analysis": analysis}, D, np.arange(72), draw(rng, 48, complex_)
    shape = (6, 8) if structure == "isotropic" else (4, 3, 4)
    x = np.full(shape, 0.5 * draw(rng, (), complex_))
    x[1:3, 1:4] = draw(rng, (), complex_)
    analysis = Gradient(shape, periodic=structure == "volume")
    labels = np.tile(np.arange(48), len(shape))
    options = {"analysis": analysis, "groups": analysis.groups}
    return options, differences(shape, analysis.periodic), labels, x.ravel()


def random_case(rng, model, structure, option="plain", m=24):
    """A Gaussian instance with one of `STRUCTURES` and one of `reference.OPTIONS`."""
    complex_ = option in ("complex", "real")
    options, D, labels, x = _structure(rng, structure, option == "complex")
    x = np.maximum(x, 0) if option == "nonneg" else x
    x = x + (not x.any())
    if option in ("nonneg", "real"):
        options[option] = True
    if option == "weights":
        sizes = np.sqrt(np.bincount(labels, np.abs(D @ x) ** 2))
        options["weights"] = rng.uniform(0.5, 2, sizes.size)
        options["weights"][[sizes.argmax(), sizes.argmin()]] = 0, np.inf
    A, signals = draw(rng, (m, 48), complex_), x.size // 48
    flat = np.kron(np.eye(signals), A)
    b = flat @ x
    if model != "BasisPursuit":
        b = b + 0.05 * np.linalg.norm(b) / np.sqrt(b.size) * draw(rng, b.size, complex_)
    epsilon, lam = 0.05 * np.linalg.norm(b), 0.05 * np.abs(flat.conj().T @ b).max()
    scalars = {
        "BasisPursuit": {},
        "BPDN": {"epsilon": epsilon},
        "Lasso": {"lam": lam},
        "L1L1": {"nu": 0.25 * np.abs(A).sum(0).mean()},
        "RelaxedBPDN": {"epsilon": epsilon / 2, "lam": lam},
    }[model]
    given = A, b.reshape(signals, m) if structure == "joint" else b
    return Case(model, given, scalars, options, flat, b, D, labels)
