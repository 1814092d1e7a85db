"""What Auto's stages hand to each other."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from l1jax._programs import program
from l1jax.problems import Problem
from l1jax.solvers.status import RUNNING, Status


class Point(NamedTuple):
    """An x and a y of the problem, with images that a certificate can trust."""

    x: Array
    y: Array
    residual: Array  # b − Ax
    g: Array  # Aᴴy

    @classmethod
    def of(cls, problem: Problem, x: Array, y: Array) -> Self:
        """The point at x and y, for two products."""
        return cls(x, y, problem.b - problem.A @ x, problem.adjoint(y))

    @classmethod
    def at_zero(cls, problem: Problem) -> Self:
        """x = 0 with its residual's own y, for one product."""
        x, y = jnp.zeros(problem.A.shape[1], problem.x_dtype), problem.fidelity.gradient(problem.b)
        return cls(x, y, problem.b, problem.adjoint(y))


zero_point = program(Point.at_zero)


class Job(NamedTuple):
    """A solve under way. A stage takes the problem and a job, and returns the job."""

    point: Point
    steps: Any
    products: Any
    halt: Any  # as in `State`. A stage that leaves it at `RUNNING` passes the job on
    tol: Array
    max_steps: Array

    @property
    def budget(self) -> Array:
        """The steps that are left."""
        return self.max_steps - self.steps

    def after(self, point: Point, steps: Any, products: Any, halt: Any) -> Self:
        """The job once a stage has reached this point."""
        return self._replace(
            point=point,
            steps=(self.steps + steps).astype(jnp.int32),
            products=(self.products + products).astype(jnp.int32),
            halt=jnp.asarray(halt, jnp.int32),
        )


def claim(solved: Array) -> Array:
    """The `halt` of a stage that can be followed by another."""
    return jnp.where(solved, Status.CONVERGED, RUNNING)
