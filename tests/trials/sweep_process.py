"""A sweep in a process of its own: `python -m tests.trials.sweep_process MODE PATH ...`."""

import json
import sys

import jax

from l1jax import trials
from l1jax.drivers.batching.plan import Plan

GRID, TRIALS = {"n": 24, "m": 12, "k": [3, 5, 7]}, 45


def run(count=TRIALS, **options):
    return trials.sweep(GRID, count, key=jax.random.key(7), progress=False, **options)


def tallies(result):
    return [result.successes.tolist(), result.undecided.tolist(), result.mean_steps.tolist()]


def join_on_loopback(process, port):
    from jaxlib import _jax

    # JAX has no setting for the address of the collectives, which default to the host's name.
    make = _jax.make_gloo_tcp_collectives
    _jax.make_gloo_tcp_collectives = lambda **options: make(**options, hostname="127.0.0.1")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=process,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )


def as_on_unlike_accelerators(process):
    """Only a local device tells its memory, and the second process has very little."""
    read = Plan.read

    def from_device(schedule="auto", chunk_size=None, max_bytes=None, where=None):
        assert where is None or where.process_index == process, "memory_stats of a remote device"
        return read(schedule, chunk_size, max_bytes or (2**30, 2**13)[process], where)

    Plan.read = from_device


def refusal(*args, **options):
    try:
        run(*args, **options)
    except ValueError as error:
        return str(error)


def main(mode, path, *rest):
    jax.config.update("jax_enable_x64", True)
    if mode == "devices":
        jax.config.update("jax_num_cpu_devices", 4)
        return len(jax.devices()), tallies(run(chunk_size=11))
    if mode == "endless":
        return run(10**9, checkpoint=path, save_every=0, chunk_size=3)
    process, port = map(int, rest)
    join_on_loopback(process, port)
    as_on_unlike_accelerators(process)
    run(7, checkpoint=path)
    resumed = tallies(run(checkpoint=path, chunk_size=8))
    refusals = refusal(checkpoint=path, max_steps=3), refusal(TRIALS + process)
    return jax.process_count(), resumed, refusals


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))
