"""What a CPU and an accelerator prefer. Nothing else asks which one it is on."""

import os
from typing import Any, NamedTuple

import jax
from jax.extend.backend import backends


class Device(NamedTuple):
    """A kind of device.

    Attributes:
        serial: a chain of small kernels keeps a core busy, so trials may run one after another
            and loops over scalars or rows pay. Otherwise only many trials side by side fill it.
        host: its arrays are in the host's memory, its cores are this process's, and its
            factorisations are LAPACK's.
        double: it has double precision, though that may be slow.
        lanes: how many trials side by side fill it.
        cache_bytes: how much of the trials' own data to work on at once.
    """

    serial: bool
    host: bool
    double: bool
    lanes: int
    cache_bytes: int

    @property
    def workers(self) -> int:
        """How many programs to run at once. XLA gives a loop of small steps one CPU core."""
        return cores() if self.host else 1


CPU = Device(serial=True, host=True, double=True, lanes=64, cache_bytes=2**23)
ACCELERATOR = Device(serial=False, host=False, double=True, lanes=1024, cache_bytes=2**62)
TPU = ACCELERATOR._replace(double=False)

# The kind that a program is being compiled for, once that is known. JAX's caches go by it.
target = jax.make_user_context(None)
# Whether what is being traced is for an eager call, which limits BLAS to one thread.
guarded = jax.make_user_context(False)


def describe(where: Any = None) -> Device:
    """The kind of a platform, a device or an array's device. By default, the one compiled for."""
    if where is None and target.value is not None:
        return target.value
    if isinstance(where, jax.Array):
        where = next(iter(where.devices()))
    platform = where if isinstance(where, str) else getattr(where, "platform", None)
    platform = platform or jax.default_backend()
    return {"cpu": CPU, "tpu": TPU}.get(platform, ACCELERATOR)


def is_surely_cpu() -> bool:
    """Whether what is being traced can be compiled for nothing else."""
    if target.value is not None:
        return target.value.host
    return guarded.value and all(describe(platform).host for platform in backends())


def in_callers_program() -> bool:
    """Whether this is being compiled into a user's program for a CPU, where BLAS has no limit."""
    return target.value is not None and target.value.host and not guarded.value


def cores() -> int:
    """The CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
