"""Runs a list of solvers: each takes the trials that those before it left unfinished.

Eagerly the host takes the decisions, so a solver compiles only when a trial reaches it. Under a
transformation they become `lax` loops. What stalls in single precision goes on in double.
"""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from l1jax import _inputs
from l1jax._compile import device
from l1jax._compile.flow import report_stage, to_host, when
from l1jax._compile.programs import COMPOSITE, is_staged, program
from l1jax._pytree import batch_axes, batch_shape
from l1jax.drivers import hooks, loop, small
from l1jax.drivers.batching.chunks import map_chunks, revise
from l1jax.drivers.batching.lanes import run_chunk
from l1jax.drivers.batching.layout import finishing_chunks, lay_out
from l1jax.drivers.batching.plan import Plan
from l1jax.drivers.precision import (
    allowing,
    can_finish,
    certify_rounded,
    finish_in_double,
    has_double,
    in_precision,
)
from l1jax.drivers.request import Request
from l1jax.drivers.sharding import on_shards
from l1jax.drivers.solution import Solution
from l1jax.solvers import Auto, auto
from l1jax.solvers.stage import Stage
from l1jax.solvers.status import PASSED_ON, Status
from l1jax.solvers.traits import Call


def solve_one(request: Request, found: Solution | None = None) -> Solution:
    """Solve one problem, or go on with one that was passed on at `found`."""
    if not is_staged():
        return _cascade(request, found)
    # Under a plain `vmap`, every trial would get the workspace and the steps of every stage.
    return _mappable(request) if request.solver.staged else _traced(request)


def solve_many(request: Request, plan: Plan, count: Any = None) -> Solution:
    """Solve every trial of a batch, or the first `count`."""
    if _starts_in_double(request):
        return map_chunks(_finish_chunk, request, finishing_chunks(request, plan), count, plan=plan)
    found = hooks.try_shortcut(request, plan)
    for stage, last in _with_last(_stages(request, plan)):
        turn = _turn(request, stage, found, last)
        layout = lay_out(turn, stage.precision, plan)
        options = {"lanes": layout.lanes, "precision": stage.precision}
        with allowing(stage.precision):
            if found is None:
                found = map_chunks(_run_chunk, turn, layout.chunks, count, **options)
            else:
                unfinished = to_host(found.status) == PASSED_ON
                found = revise(_run_chunk, turn, layout.chunks, unfinished, found, **options)
        if not is_staged() and PASSED_ON not in np.asarray(found.status):
            break
    assert found is not None
    if not _ends_in_double(request, found):
        return found
    request, stalled = request._replace(earlier=found), np.asarray(found.status) == Status.STALLED
    return revise(
        _finish_chunk, request, finishing_chunks(request, plan), stalled, found, plan=plan
    )


def _cascade(request: Request, found: Solution | None = None) -> Solution:
    """For one trial, which needs no packing."""
    if _starts_in_double(request):
        return finish_in_double(request, _cascade)
    for stage, last in _with_last(_stages(request, None)):
        take = functools.partial(_take_turn, request, stage, last)
        found = (
            take(None) if found is None else when(to_host(found.status) == PASSED_ON, take, found)
        )
    assert found is not None
    if not _ends_in_double(request, found):
        return found
    return finish_in_double(request._replace(earlier=found), _cascade)


def _starts_in_double(request: Request) -> bool:
    return auto.needs_double(request.problem) and can_finish(request)


def _ends_in_double(request: Request, found: Solution) -> bool:
    """Not in a trace, where every solver would compile a second time for the few that stall."""
    single = not is_staged() and request.tol.dtype == np.float32
    return single and Status.STALLED.value in np.asarray(found.status) and can_finish(request)


def _finish_chunk(chunk: Request, count: Array, *, plan: Plan) -> Solution:
    plan = plan._replace(max_bytes=plan.max_bytes // 2)
    return finish_in_double(chunk, lambda precise: solve_many(precise, plan, count))


_traced = program(_cascade, size=COMPOSITE)
_mappable = custom_vmap(lambda request: _traced(request))


@_mappable.def_vmap
def _as_a_batch(size: int, batched: Any, request: Request) -> tuple[Solution, Any]:
    if size and batch_shape(request.problem):
        solution = on_shards(solve_many, request, Plan.read())
    else:
        solution = jax.vmap(_traced, (batch_axes(request),))(request)
    return solution, jax.tree.map(lambda _: True, solution)


def _stages(request: Request, plan: Plan | None) -> list[Stage]:
    """The list for one trial, or with a plan, for a batch."""
    if type(request.solver) is not Auto:
        return hooks.stages(request, plan)
    kind = device.describe() if plan is None else plan.device
    call = Call(
        eager=not is_staged(),
        batch=plan is not None,
        wide=plan is not None and plan.is_wide(request.problem.A),
        serial=kind.serial,
        double=has_double(),
        warm=request.x is not None,
        tol=np.inf if _inputs.is_traced(request.tol) else np.max(request.tol),
    )
    return auto.stages(request.problem, call)


def _with_last(stages: list[Stage]) -> list[tuple[Stage, bool]]:
    return [(stage, index == len(stages) - 1) for index, stage in enumerate(stages)]


def _turn(request: Request, stage: Stage, found: Solution | None, last: bool) -> Request:
    """The request for one stage."""
    turn = request._replace(solver=stage.solver, limit=stage.limit, last=last, earlier=found)
    if found is None:
        return turn
    return turn._replace(x=found.x, y=found.y) if stage.warm else turn._replace(x=None, y=None)


def _take_turn(request: Request, stage: Stage, last: bool, found: Solution | None) -> Solution:
    report_stage(stage.name)
    turn = _turn(request, stage, found, last)
    if stage.precision is not None:
        with allowing(stage.precision):
            return certify_rounded(turn, loop.run(in_precision(turn, precision=stage.precision)))
    if found is None and not last and small.suits(turn.problem):
        return small.run_at_once(turn)
    return loop.run(turn)


@program(size=COMPOSITE // 2)
def _run_chunk(chunk: Request, count: Array, *, lanes: int, precision: Any) -> Solution:
    if precision is None:
        return run_chunk(chunk, count, lanes)
    found = run_chunk(chunk.in_precision(precision), count, lanes)
    return jax.vmap(certify_rounded, (batch_axes(chunk), 0))(chunk, found)
