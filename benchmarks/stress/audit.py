"""Checks a claim of convergence in double precision, with NumPy and Clarabel alone."""

import warnings
from typing import Any

import numpy as np

from benchmarks.stress.problems import Instance

# The check allows this many times `tol`, and this many roundings of b.
SLACK, ROUNDINGS = 2, 4


class Audit:
    """A problem in double precision, in the form min Σ wᵢ|xᵢ| + F(b − Ax)."""

    signed = False  # whether the x under audit may be negative in spite of `nonneg`
    leeway = 0.0  # the violation, over ‖b‖, that a rival may have even if x has less

    def __init__(self, instance: Instance) -> None:
        self.instance, self.eps = instance, np.finfo(instance.b.dtype).eps
        w = np.ones(instance.A.shape[1]) if instance.weights is None else instance.weights
        self.kept = np.isfinite(w)
        self.A, self.b = instance.A[:, self.kept] * np.ones(1), instance.b * np.ones(1)
        self.w = w[self.kept] * np.ones(1)
        self.epsilon, self.lam, self.nu = (
            instance.scalars.get(k, 0) for k in ("epsilon", "lam", "nu")
        )

    def verdict(self, x: np.ndarray, y: np.ndarray, tol: float) -> str:
        """ "proven" by y; "wrong", which takes a proof too; or else "unrefuted"."""
        outside = x[~self.kept].any() or (self.instance.nonneg and not self.signed and x.min() < 0)
        x, y = x[self.kept] * np.ones(1), y * np.ones(1)
        if outside or not np.isfinite(x).all() or self.violation(x) > self.allowance(tol):
            return "wrong"
        value = self.objective(x)
        beaten = value * (1 - SLACK * tol) - self.misfit(ROUNDINGS * self.eps * self.b)
        if self.lower_bound(y) >= beaten:
            return "proven"
        rival = self.clarabel()
        allowed = max(self.violation(x), self.leeway * np.linalg.norm(self.b))
        if rival is not None and self.violation(rival) <= allowed:
            return "wrong" if self.objective(rival) < beaten else "unrefuted"
        return "unrefuted"

    def allowance(self, tol: float) -> float:
        """How far a residual may be outside the constraint."""
        size = np.linalg.norm(self.b)
        near = max(0.01 * self.epsilon, 0) + ROUNDINGS * self.eps * size
        return min(SLACK * tol * size, near if self.epsilon else np.inf)

    def violation(self, x: np.ndarray) -> float:
        soft = self.lam or self.nu
        return 0 if soft else max(np.linalg.norm(self.b - self.A @ x) - self.epsilon, 0)

    def misfit(self, r: np.ndarray) -> float:
        if self.nu:
            return np.abs(r).sum() / self.nu
        return max(np.linalg.norm(r) - self.epsilon, 0) ** 2 / (2 * self.lam) if self.lam else 0

    def objective(self, x: np.ndarray) -> float:
        return self.w @ np.abs(x) + self.misfit(self.b - self.A @ x)

    def lower_bound(self, y: np.ndarray) -> float:
        """The dual objective, once y is made feasible."""
        free = self.A[:, self.w == 0]
        if free.size and self.instance.real and np.iscomplexobj(free):  # the span over the reals
            top, bottom = np.split(np.linalg.qr(np.vstack([free.real, free.imag]))[0], 2)
            y = y - (top + 1j * bottom) @ (y.real @ top + y.imag @ bottom)
        elif free.size:
            basis = np.linalg.qr(free)[0]
            y = y - basis @ (basis.conj().T @ y)
        g = self.A.conj().T @ y
        pull = g.real if self.instance.nonneg else np.abs(g.real if self.instance.real else g)
        y = y / max(1, *(pull[self.w > 0] / self.w[self.w > 0]), self.nu * np.abs(y).max())
        size = np.linalg.norm(y)
        return max(np.vdot(self.b, y).real - self.epsilon * size - self.lam * size**2 / 2, 0)

    def penalty(self, x: Any) -> tuple[Any, list[Any]]:
        """The penalty of a CVXPY expression, and the constraints that it implies."""
        import cvxpy as cp

        return self.w @ cp.abs(x), []

    def clarabel(self) -> np.ndarray | None:
        """Another solver's x, if it finds one. It sees unit columns and a unit b."""
        import cvxpy as cp

        lengths, size = np.linalg.norm(self.A, axis=0), np.linalg.norm(self.b)
        lengths[lengths == 0] = 1
        z = cp.Variable(len(lengths), complex=not self.instance.real)
        r = self.A / lengths @ z - self.b / size
        objective, constraints = self.penalty(cp.multiply(z, 1 / lengths))
        constraints += [z >= 0] if self.instance.nonneg else []
        unit = np.mean(self.w[np.isfinite(self.w)]) * np.mean(1 / lengths) or 1
        if self.nu:
            objective += cp.sum(cp.abs(r)) / self.nu
        elif self.lam:
            objective += cp.square(cp.pos(cp.norm(r) - self.epsilon / size)) * size / (2 * self.lam)
        else:
            constraints.append(
                cp.norm(r) <= (1 - 1e-6) * self.epsilon / size if self.epsilon else r == 0
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                cp.Problem(cp.Minimize(objective / unit), constraints).solve(cp.CLARABEL)
            except cp.SolverError:
                return None
        if z.value is None:
            return None
        return size / lengths * (np.maximum(z.value, 0) if self.instance.nonneg else z.value)
