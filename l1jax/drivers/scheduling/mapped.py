"""Solves one problem under a transformation. Under `vmap`, the batch scheduler takes over.

Mapping a staged solver would give every trial the workspace and the steps of every stage.
"""

from typing import Any

import jax
from jax.custom_batching import custom_vmap

from l1jax._programs import COMPOSITE, program
from l1jax._pytree import batch_axes, batch_shape
from l1jax.drivers.looping.loop import run_to_end
from l1jax.drivers.request import Request
from l1jax.drivers.scheduling.plan import Plan
from l1jax.drivers.scheduling.schedule import run_batch
from l1jax.drivers.solution import Solution

_composite = program(run_to_end, size=COMPOSITE)
_scheduled = custom_vmap(lambda request: _composite(request))


def solve_traced(request: Request) -> Solution:
    """A solver in one piece maps well as it is."""
    return _scheduled(request) if request.solver.staged else _composite(request)


@_scheduled.def_vmap
def _as_a_batch(size: int, batched: Any, request: Request) -> tuple[Solution, Any]:
    if size and batch_shape(request.problem):
        solution = run_batch(request, Plan.read())
    else:
        solution = jax.vmap(_composite, (batch_axes(request),))(request)
    return solution, jax.tree.map(lambda _: True, solution)
