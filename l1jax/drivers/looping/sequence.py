"""Solves the trials of a request in turn, each from where the last one ended."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax._programs import is_staged, program
from l1jax._pytree import batch_axes, take_trial
from l1jax.drivers.looping import loop
from l1jax.drivers.looping.checks import settle
from l1jax.drivers.looping.opening import solve_eagerly
from l1jax.drivers.request import Request
from l1jax.drivers.solution import Solution
from l1jax.problems.judging import Judge
from l1jax.solvers import Auto
from l1jax.solvers.auto.point import zero_point
from l1jax.solvers.auto.stages import path_stage
from l1jax.solvers.status import PASSED_ON

_settle, _judge_of = program(settle), program(Judge.of)


def solve_downwards(request: Request, values: Array) -> Solution:
    """Go from the trial with the largest of `values` to that with the least."""
    if is_staged():
        return _traced(request, jnp.argsort(-lax.stop_gradient(values)))
    order = np.argsort(-np.asarray(values), kind="stable")
    request = jax.tree.map(
        lambda leaf, axis: leaf if axis is None else np.asarray(leaf), request, batch_axes(request)
    )
    found = list(_eager([take_trial(request, index) for index in order]))
    rows = (found[place] for place in np.argsort(order))
    return jax.device_put(jax.tree.map(lambda *parts: np.stack(parts), *rows))


def _traced(request: Request, order: Array) -> Solution:
    def advance(start: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Solution]:
        solution = loop.run_to_end(take_trial(request, index)._replace(x=start[0], y=start[1]))
        return (solution.x, solution.y), solution

    found = lax.scan(advance, zero_point(take_trial(request.problem, order[0]))[:2], order)[1]
    return jax.tree.map(lambda rows: rows[jnp.argsort(order)], found)


def _eager(requests: list[Request]) -> Iterator[Solution]:
    """A cold start takes the form of a warm one, so that all points share their programs."""
    first = requests[0]
    stage = path_stage(first.problem) if type(first.solver) is Auto else None
    if stage is None:
        last = zero_point(first.problem)
        for request in requests:
            yield (last := solve_eagerly(request._replace(x=last.x, y=last.y)))
        return
    (judge, _), last = _judge_of(first.problem), None
    jobs = stage([(request.problem, request.tol, request.max_steps) for request in requests])
    claims = [  # all before any is read, so that the next point need not wait for one
        _settle(request, judge, job.point, job.steps, job.products)
        for request, job in zip(requests, jobs, strict=True)
    ]
    for request, found in zip(requests, claims, strict=True):
        if np.asarray(found.status) == PASSED_ON:
            start = last or found
            found = loop.resume(request, found._replace(x=start.x, y=start.y))
        yield (last := found)
