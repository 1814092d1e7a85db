"""Runs the loop from the host in short pieces, to show a progress bar and to heed Ctrl-C."""

import time
from typing import Any

import jax
from jax import Array, lax

from l1jax import _inputs
from l1jax.drivers import loop
from l1jax.drivers.request import Request
from l1jax.drivers.solution import Solution
from l1jax.solvers.status import RUNNING

# The length of a piece. Shorter ones answer Ctrl-C sooner, and cost more dispatches.
PIECE_SECONDS = 0.1

_begin, _conclude = jax.jit(loop.begin), jax.jit(loop.conclude)


@jax.jit
def _piece(request: Request, fixed: Any, run: loop.Run, blocks: Array) -> loop.Run:
    end = run.blocks + blocks
    return lax.while_loop(
        lambda run: (run.status == RUNNING) & (run.blocks < end),
        lambda run: loop.advance(request, fixed, run),
        run,
    )


def run_with_progress(request: Request) -> Solution:
    """The same iterates as `loop.run_to_end`, which takes over under `jit` or `vmap`."""
    from tqdm.auto import tqdm  # slow to import in a notebook

    if _inputs.is_staged(request):
        return loop.run_to_end(request)
    run, fixed = _begin(request)
    blocks = 1
    with tqdm(total=int(request.max_steps), unit="step") as bar:
        while run.status == RUNNING:
            start = time.perf_counter()
            run = jax.block_until_ready(_piece(request, fixed, run, blocks))
            speed = PIECE_SECONDS / (time.perf_counter() - start)
            blocks = max(1, int(blocks * min(speed, 4)))
            bar.set_postfix_str(
                f"gap={run.latest.gap:.1e}, infeasibility={run.latest.infeasibility:.1e}", False
            )
            bar.update(int(run.state.steps) - bar.n)
        bar.total = bar.n  # an early end is success, which notebooks would show in red
    return _conclude(request, run)
