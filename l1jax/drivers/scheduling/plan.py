"""How trials are to be run, and how many at a time: for batches, verdicts and sweeps alike."""

from typing import Any, NamedTuple, Self

import jax
import numpy as np

from l1jax import _inputs, _transfer
from l1jax._pytree import Pytree
from l1jax.drivers.scheduling.threads import workers

# The most trials in a chunk on a CPU: one after another, side by side, or for a shortcut. Larger
# chunks cost less to dispatch; smaller ones share out better among cores.
SEQUENTIAL, WIDE, SHORTCUT = 16, 256, 1024
# The most bytes of their own data, so that a chunk stays near the cache.
CPU_BYTES = 2**23
ACCELERATOR = 4096
# Working memory by default: this share of an accelerator's, or these bytes if that is not known.
DEVICE_SHARE, DEFAULT_BYTES = 0.25, 2**30


class Plan(NamedTuple):
    """The caller's wishes, and the kind of device."""

    schedule: str
    chunk_size: int | None
    max_bytes: int
    on_cpu: bool

    @classmethod
    def read(
        cls,
        schedule: Any = "auto",
        chunk_size: Any = None,
        max_bytes: Any = None,
        device: Any = None,
    ) -> Self:
        """Check the arguments, for the given device or else the default one."""
        on_cpu = _transfer.on_cpu() if device is None else _transfer.is_cpu(device)
        if max_bytes is None:
            known = None if on_cpu else (device or jax.local_devices()[0]).memory_stats()
            max_bytes = int(DEVICE_SHARE * (known or {}).get("bytes_limit", 0)) or DEFAULT_BYTES
        return cls(
            _inputs.choice(schedule, "schedule", ("auto", "sequential", "wide")),
            None if chunk_size is None else _inputs.count(chunk_size, "chunk_size"),
            _inputs.count(max_bytes, "max_bytes"),
            on_cpu,
        )

    def is_wide(self, gains_on_cpu: bool = False) -> bool:
        """Whether trials run side by side."""
        automatic = gains_on_cpu or not self.on_cpu
        return automatic if self.schedule == "auto" else self.schedule == "wide"

    def size(self, trials: int, most: int, own: int, working: int = 0, reserved: int = 0) -> int:
        """The trials in a chunk: a power of two, so that few batch sizes compile anew.

        Each has `own` bytes of data and needs `working` more. `reserved` bytes are spoken for.
        """
        if self.chunk_size is not None:
            return min(self.chunk_size, trials)
        threads = workers() if self.on_cpu else 1
        most = min(most, CPU_BYTES // max(own, 1)) if self.on_cpu else ACCELERATOR
        limit = max(1, min(most, (self.max_bytes // threads - reserved) // max(own + working, 1)))
        return min(1 << (limit.bit_length() - 1), 1 << (-(-trials // threads) - 1).bit_length())


def tree_bytes(tree: Any) -> int:
    """The size of some arrays, or of their descriptions."""
    return sum(int(np.prod(a.shape)) * a.dtype.itemsize for a in jax.tree.leaves(tree))


def own_bytes(batch: Pytree) -> int:
    """The size of the data that each trial has to itself."""
    pairs = zip(jax.tree.leaves(batch), batch._leaf_ndims(), strict=True)
    return sum(tree_bytes(a) // len(a) for a, ndim in pairs if np.ndim(a) > ndim)
