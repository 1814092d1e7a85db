"""Runs a solver's list of stages: each takes the trials that those before it left unfinished."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._compile import executor
from l1jax._compile.programs import COMPOSITE, program, watcher
from l1jax._pytree import batch_axes, batch_shape, one_by_one
from l1jax.drivers import loop, precision, small
from l1jax.drivers.batching.lanes import run_chunk
from l1jax.drivers.batching.layout import lay_out
from l1jax.drivers.batching.plan import Plan
from l1jax.drivers.primitive import Job
from l1jax.drivers.request import Request
from l1jax.drivers.solution import Solution, shapes_of
from l1jax.operators.convert import can_take_precision
from l1jax.problems.stacked import Stacked
from l1jax.problems.structure import Sparsity
from l1jax.solvers.stage import Call, Stage
from l1jax.solvers.status import PASSED_ON


@dataclasses.dataclass(frozen=True)
class Cascade(Job):
    """The solve of one problem or a batch.

    Attributes:
        tol: the loosest, or infinity if it is traced.
    """

    tol: float

    @classmethod
    def of(cls, request: Request, plan: Plan) -> Any:
        """That for this request."""
        traced = _inputs.is_traced(request.tol)
        return cls(plan, np.inf if traced else float(np.asarray(request.tol).max()))

    def result(self, request: Request) -> Solution:
        return shapes_of(request.problem)

    def probe(self, request: Request) -> Any:
        problem, solver = request.problem, request.solver
        x = problem.adjoint(problem.A @ np.zeros(problem.A.shape[1], problem.x_dtype))
        if solver is self.stages(request)[0].solver:
            return x, solver.step(problem, solver.init(problem))
        return x, problem.penalty.prox(x, 1), problem.penalty.value(x)

    def run(self, request: Request) -> Solution:
        """Solve, or go on from `request.earlier`."""
        if isinstance(problem := request.problem, Stacked) and not self.plan.device.serial:
            structure = None if isinstance(problem.structure, Sparsity) else problem.structure
            request = request._replace(problem=problem._replace(structure=structure))
        batch, found = bool(batch_shape(request)), request.earlier
        stages = self.stages(request, batch)
        for stage in stages:
            run = functools.partial(self._run_stage, request, stage, stage is stages[-1], batch)
            found = run(None, request.wanted) if found is None else _continued(run, found)
        assert found is not None
        return found

    def stages(self, request: Request, batch: bool = False, path: bool = False) -> list[Stage]:
        """The solver's list, for this call and device."""
        call = Call(
            on_demand=executor.compiles_on_demand(),
            batch=batch,
            path=path,
            wide=batch and self.plan.is_wide(request.problem.A),
            serial=self.plan.device.serial,
            double=self.plan.device.double,
            warm=request.x is not None,
            tol=self.tol,
        )
        return request.solver.list_stages(request.problem, call)

    def _run_stage(
        self, request: Request, stage: Stage, last: bool, batch: bool, found: Any, wanted: Any
    ) -> Solution:
        watcher().entered(stage.name)
        request = for_stage(request, stage, last, found)
        with precision.allowing(request.precision):
            if not batch:
                return _run_one(request)
            chunks, lanes = lay_out(request, self.plan, wanted)
            run = functools.partial(_run_chunk, lanes=lanes)
            return executor.map_chunks(run, request, chunks, wanted, found)


def _continued(run: Callable[[Solution, Any], Solution], found: Solution) -> Solution:
    unfinished = executor.known(found.status) == PASSED_ON
    return executor.cond(unfinished.any(), lambda: run(found, unfinished), lambda: found)


def for_stage(request: Request, stage: Stage, last: bool, found: Solution | None) -> Request:
    """The request for one stage. An operator that insists on its own precision keeps it."""
    with precision.allowing(stage.precision):
        able = stage.precision != np.float64 or can_take_precision(request.problem.A, np.float64)
    terms = {"limit": stage.limit, "precision": stage.precision if able else None, "last": last}
    request = request._replace(solver=stage.solver, earlier=found, wanted=None, **terms)
    if found is None:
        return request
    return request._replace(x=found.x if stage.warm else None, y=found.y if stage.warm else None)


def _run_one(request: Request) -> Solution:
    if precision.is_judged_apart(request):
        return precision.judged(request, loop.run(precision.converted(request)))
    return small.run_at_once(request) if small.suits(request) else loop.run(request)


@program(size=COMPOSITE // 2)
def _run_chunk(chunk: Request, count: Array, *, lanes: int) -> Solution:
    if not precision.is_judged_apart(chunk):
        return run_chunk(chunk, count, lanes)
    found = run_chunk(precision.converted(chunk), count, lanes)
    if not lanes and batch_shape(chunk.problem.A):  # otherwise the certificates are matmuls
        return one_by_one(precision.judged, chunk, count, found)
    return jax.vmap(precision.judged, (batch_axes(chunk), 0))(chunk, found)
