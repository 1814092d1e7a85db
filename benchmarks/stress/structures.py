"""The same hostile data with groups, joint signals or an analysis operator, and their audit."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from benchmarks.stress import problems
from benchmarks.stress.audit import Audit
from benchmarks.stress.problems import MODELS, OPTIONS, PRECISIONS, Instance, Setting

STRUCTURES = ("groups", "joint", "total variation", "trend filtering")
IMAGE, GROUPS, SIGNALS = (6, 8), 12, 2


class Structured(NamedTuple):
    """An instance, whose weights go by `labels`, and the other options that pose it."""

    instance: Instance
    options: dict[str, Any]
    D: np.ndarray
    labels: np.ndarray


def settings() -> list[Setting]:
    """Every model with every structure in both precisions, and the options in turn."""
    options = itertools.cycle((*OPTIONS, "weights"))
    return [
        Setting(model, next(options), precision, structure)
        for precision, structure, model in itertools.product(PRECISIONS, STRUCTURES, MODELS)
    ]


def draw(setting: Setting, seed: Any) -> Structured:
    """One problem of a setting, whose form names its structure."""
    from l1jax.operators import Gradient

    instance, rng = problems.draw(setting, seed), np.random.default_rng((*seed, 1))
    n = instance.A.shape[1]
    if setting.form == "groups":
        labels = rng.permutation(np.append(np.arange(GROUPS), rng.integers(0, GROUPS, n - GROUPS)))
        options, D = {"groups": labels}, np.eye(n)
    elif setting.form == "joint":
        other = (
            (instance.A[:, 1:4] @ rng.random(3))
            * np.std(instance.b)
            / np.abs(instance.A[:, 1:4]).max()
        )
        instance = instance._replace(b=np.stack([instance.b, other]).astype(instance.b.dtype))
        options, D, labels = {"joint": True}, np.eye(SIGNALS * n), np.tile(np.arange(n), SIGNALS)
    elif setting.form == "total variation":
        basis, gradient = np.eye(n).reshape(n, *IMAGE), Gradient(IMAGE)
        parts = [np.diff(basis, axis=axis, append=basis.take([-1], axis)) for axis in (1, 2)]
        D, labels = np.vstack([part.reshape(n, n).T for part in parts]), np.tile(np.arange(n), 2)
        options = {"analysis": gradient, "groups": gradient.groups}
    else:
        D, labels = np.diff(np.eye(n), 2, axis=0), np.arange(n - 2)
        options = {"analysis": D}
    if instance.weights is not None:
        instance = instance._replace(weights=instance.weights[: labels.max() + 1])
    return Structured(instance, options, D, labels)


class StructuredAudit(Audit):
    """For min Σ w‖(Dx)_g‖ + F(b − Ax). An infinite weight asks for a negligible (Dx)_g."""

    def __init__(self, structured: Structured, z: np.ndarray | None) -> None:
        instance, _, self.D, self.labels = structured
        A = np.kron(np.eye(instance.b.size // len(instance.A)), instance.A)
        super().__init__(instance._replace(A=A, b=instance.b.ravel(), weights=None))
        self.z, self.rounding, count = z, 0.0, self.labels.max() + 1
        self.w = np.ones(count) * (1 if instance.weights is None else instance.weights)

    def verdict(self, x: np.ndarray, y: np.ndarray, tol: float) -> str:
        x = x.ravel() * np.ones(1)
        sizes, self.rounding = self.norms(self.D @ x), 64 * self.eps * np.linalg.norm(x)
        if (
            np.linalg.norm(sizes[np.isinf(self.w)])
            > 2 * tol * np.linalg.norm(sizes) + self.rounding
        ):
            return "wrong"
        return super().verdict(x, y.ravel(), tol)

    def norms(self, v: np.ndarray) -> np.ndarray:
        return np.sqrt(np.bincount(self.labels, np.abs(v) ** 2))

    def objective(self, x: np.ndarray) -> float:
        sizes = self.norms(self.D @ x)
        sizes *= self.z is None or np.linalg.norm(sizes[self.w > 0]) > self.rounding
        finite = np.isfinite(self.w)
        return self.w[finite] @ sizes[finite] + self.misfit(self.b - self.A @ x)

    def lower_bound(self, y: np.ndarray) -> float:
        """The dual objective, once y and z are projected on Dᴴz = Aᴴy and then scaled."""
        g, priced = self.A.conj().T @ y, self.w[self.labels] > 0
        z = (g if self.z is None else self.z.ravel()) * priced
        if self.instance.real:
            z = np.maximum(z.real, 0) if self.instance.nonneg and self.z is None else z.real
        K, m = np.vstack([self.A, -np.linalg.norm(self.A) * self.D[priced]]), y.size
        dual = np.append(y, z[priced] / np.linalg.norm(self.A))
        if self.instance.real:
            K, dual = np.vstack([K.real, self.A.imag]), np.append(dual.real, y.imag)
        defect = K.conj().T @ dual
        dual -= np.linalg.lstsq(
            K.conj().T, np.maximum(defect, 0) if self.instance.nonneg else defect
        )[0]
        y = dual[:m] + 1j * dual[-m:] if self.instance.real else dual[:m]
        z[priced] = dual[m : m + priced.sum()] * np.linalg.norm(self.A)
        bounded = self.w > 0
        y = y / max(1, *(self.norms(z)[bounded] / self.w[bounded]), self.nu * np.abs(y).max())
        size = np.linalg.norm(y)
        return max(np.vdot(self.b, y).real - self.epsilon * size - self.lam * size**2 / 2, 0)

    def penalty(self, x: Any) -> tuple[Any, list[Any]]:
        import cvxpy as cp

        parts = [(w, self.D[self.labels == g]) for g, w in enumerate(self.w)]
        terms = [(w, D @ x) for w, D in parts if D.any()]
        value = sum(w * cp.norm(v) for w, v in terms if 0 < w < np.inf)
        return value, [v == 0 for w, v in terms if w == np.inf]
