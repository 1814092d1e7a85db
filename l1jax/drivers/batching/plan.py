"""How trials are to be run, and how many at a time: for batches, verdicts and sweeps alike."""

import math
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from l1jax import _inputs
from l1jax._compile import device
from l1jax._compile.executor import Chunks
from l1jax._pytree import Pytree, batch_shape
from l1jax.operators import Dense, Operator

# A chunk holds this many trials for each lane: the rest wait to take the place of those that end.
TRIALS_PER_LANE = 4
# A thread of its own is worth fewer lanes only down to this many, where matmuls are still fast.
FEWEST_LANES = 32
# One after another, a chunk holds this many trials. Each thread gets that many chunks, if it can,
# so that all end at about the same time.
SEQUENTIAL, CHUNKS_PER_THREAD = 16, 4
# Working memory by default: this share of the device's, or these bytes if that is not known.
DEVICE_SHARE, DEFAULT_BYTES = 0.25, 2**30
OPEN_TRIALS = 256


class Plan(NamedTuple):
    """The caller's wishes, and the kind of device."""

    schedule: str
    chunk_size: int | None
    max_bytes: int
    device: device.Device
    workers: int

    @classmethod
    def read(
        cls,
        schedule: Any = "auto",
        chunk_size: Any = None,
        max_bytes: Any = None,
        where: Any = None,
    ) -> Self:
        """Check the arguments, for the device `where` or else the default one."""
        kind = device.describe(where)
        if max_bytes is None:
            known = None if kind.host else (where or jax.local_devices()[0]).memory_stats()
            max_bytes = int(DEVICE_SHARE * (known or {}).get("bytes_limit", 0)) or DEFAULT_BYTES
        return cls(
            _inputs.choice(schedule, "schedule", ("auto", "sequential", "wide")),
            None if chunk_size is None else _inputs.count(chunk_size, "chunk_size"),
            _inputs.count(max_bytes, "max_bytes"),
            kind,
            kind.workers,
        )

    def is_wide(self, A: Operator | None = None) -> bool:
        """Whether trials run side by side. On a serial device that needs a shared matrix."""
        automatic = not self.device.serial or (A is not None and _has_shared_matrix(A))
        return automatic if self.schedule == "auto" else self.schedule == "wide"

    def side_by_side(self, trials: int, own: int, working: int) -> Chunks:
        """For trials that each have `own` bytes of data, and need `working` more."""
        threads = min(self.workers, max(2, trials // FEWEST_LANES), self._room(own + working))
        most = min(TRIALS_PER_LANE * self.device.lanes, self._room(threads * (own + working)))
        size = min(self._size(most, own), 1 << (-(-trials // threads) - 1).bit_length())
        size = min(self.chunk_size or size, trials)
        return Chunks(size, size, threads)

    def one_by_one(self, trials: int, own: int, working: int, most: int = SEQUENTIAL) -> Chunks:
        """The same for trials that take turns in one workspace. Spare slots cost no time."""
        threads = min(self.workers, self._room(own + working))
        size = self._size(min(most, (self.max_bytes // threads - working) // max(own, 1)), own)
        size = min(self.chunk_size or size, 1 << (trials - 1).bit_length())
        shares = CHUNKS_PER_THREAD * threads if threads > 1 else 1
        return Chunks(size, min(size, -(-trials // shares)), threads)

    def _room(self, needed: int) -> int:
        return max(1, self.max_bytes // max(needed, 1))

    def _size(self, most: int, own: int) -> int:
        """A power of two, so that few batch sizes compile anew."""
        return 1 << (max(1, min(most, self.device.cache_bytes // max(own, 1))).bit_length() - 1)


def trial_count(batch: Pytree) -> int:
    """The trials to plan for. An export may leave their number open."""
    (trials,) = batch_shape(batch)
    return trials if isinstance(trials, int) else OPEN_TRIALS


def tree_bytes(tree: Any) -> int:
    """The size of some arrays, or of their descriptions."""
    return sum(math.prod(a.shape) * a.dtype.itemsize for a in jax.tree.leaves(tree))


def own_bytes(batch: Pytree) -> int:
    """The size of the data that each trial has to itself."""
    pairs = batch._ranked_leaves()
    return sum(math.prod(a.shape[1:]) * a.dtype.itemsize for a, n in pairs if np.ndim(a) > n)


def _has_shared_matrix(A: Operator) -> bool:
    shared = isinstance(A, Dense) or any(map(_has_shared_matrix, A.parts()))
    return shared and not batch_shape(A)
