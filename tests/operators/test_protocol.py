"""Operator classes that users write."""

import ast
import graphlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import l1jax
from l1jax import operators as op


class Roll(op.Operator):
    gain: jax.Array = op.leaf(0)
    n: int = op.static()

    @property
    def shape(self):
        return self.n, self.n

    @property
    def dtype(self):
        return self.gain.dtype


class Public(Roll):
    row_frame = op.Frame.TIGHT

    def forward(self, x):
        return self.gain * jnp.roll(x, 1)

    def adjoint(self, y):
        return self.gain * jnp.roll(y, -1)

    def exact_norm(self):
        return jnp.abs(self.gain)


def test_a_subclass_is_solved_and_its_declarations_are_used():
    A, b = Public(jnp.array(2.0), 4), np.array([4.0, -6.0, 0.5, 0.0])
    np.testing.assert_allclose(A.to_dense(), 2 * np.roll(np.eye(4), 1, 0))
    assert (A.row_frame, A.H.row_frame, A.norm()) == (op.Frame.TIGHT, op.Frame.TIGHT, 2)
    solution = l1jax.solve(l1jax.Lasso(A, b, 2.0), l1jax.solvers.FISTA())
    np.testing.assert_allclose(solution.x, [-2.5, 0, 0, 1.5], atol=1e-6)


def test_the_operator_modules_import_in_no_circle():
    imports = {
        f"l1jax.operators.{path.stem}": {
            node.module
            for node in ast.walk(ast.parse(path.read_text("utf-8")))
            if isinstance(node, ast.ImportFrom)
        }
        for path in Path(op.__file__).parent.glob("*.py")
    }
    graphlib.TopologicalSorter(imports).prepare()
