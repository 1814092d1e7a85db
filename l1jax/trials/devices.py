"""Runs a sweep's chunks on the cores of one CPU, on several devices, or on several hosts."""

import dataclasses
import itertools
import json
from collections.abc import Generator, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from l1jax.drivers.scheduling.chunks import in_threads, workers
from l1jax.trials.experiment import Experiment, Outcome

# Chunks queued for each core at a time. A longer queue idles less, and holds more memory.
QUEUE = 64
_AXIS = "trials"


class Task(NamedTuple):
    """`length` trials from `start` on, at one point of the grid."""

    point: int
    experiment: Experiment
    start: int
    length: int
    size: int  # the places on each device


@dataclasses.dataclass(frozen=True)
class Team:
    """The devices that share a sweep. If some are remote, every process must make each call."""

    devices: tuple[Any, ...]

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    @property
    def distributed(self) -> bool:
        return any(device.process_index != jax.process_index() for device in self.devices)

    @property
    def leads(self) -> bool:
        """Whether this is the one process that shows progress and keeps the checkpoint."""
        return self.devices[0].process_index == jax.process_index()

    def run(self, tasks: Iterable[Task], wide: bool) -> Generator[tuple[Task, Outcome]]:
        """Each task with its trials' outcomes, as NumPy arrays, in order."""
        tasks = iter(tasks)
        if len(self.devices) > 1:
            yield from ((task, self._sharded(task, wide)) for task in tasks)
            return

        def alone(task: Task) -> tuple[Task, Outcome]:
            start, count = jax.device_put((np.int32(task.start), np.int32(task.length)), device)
            found = _run_chunk(task.experiment, start, count, task.size, wide)
            return task, jax.tree.map(lambda field: np.asarray(field)[: task.length], found)

        (device,) = self.devices
        if wide:
            # On a CPU, a batched factorisation waits for XLA's thread pool from inside that pool,
            # so several at once can deadlock.
            yield from map(alone, tasks)
        while queue := list(itertools.islice(tasks, QUEUE * workers())):
            yield from in_threads(alone, queue)

    def gather(self, message: Any) -> list[Any]:
        """Every process's JSON-like message, the leader's first."""
        if not self.distributed:
            return [message]
        text = np.frombuffer(json.dumps(message).encode(), np.uint8)
        longest = self._gather(np.array([text.size], np.int32)).max()
        padded = np.pad(text, (0, longest - text.size), constant_values=ord(" "))
        return [json.loads(row.tobytes()) for row in self._gather(padded)]

    @property
    def _mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), (_AXIS,))

    def _spread(self, rows: np.ndarray) -> Array:
        """A global array with one row on each device."""
        sharding = NamedSharding(self._mesh, PartitionSpec(_AXIS))
        return jax.make_array_from_callback(rows.shape, sharding, lambda index: rows[index])

    def _gather(self, row: np.ndarray) -> np.ndarray:
        rows = self._spread(np.tile(row, (len(self.devices), 1)))
        return np.asarray(_replicate(rows, self._mesh))

    def _sharded(self, task: Task, wide: bool) -> Outcome:
        devices = len(self.devices)
        edges = task.start + np.arange(devices + 1) * task.length // devices
        counts = np.diff(edges)
        shares = self._spread(np.stack([edges[:-1], counts], 1).astype(np.int32))
        found = _run_shards(task.experiment, shares, self._mesh, task.size, wide)
        used = (np.arange(task.size) < counts[:, None]).ravel()
        return jax.tree.map(lambda field: np.asarray(field)[used], found)


def read_devices(devices: Sequence[Any] | None) -> Team:
    """The given devices, or else all that JAX has, on every host."""
    if devices is None:
        devices = jax.devices()
    listed = tuple(devices) if isinstance(devices, Iterable) else (devices,)
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(f"devices must be a list such as jax.devices()[:2], not {devices!r}.")
    if len(set(listed)) < len(listed):
        raise ValueError("devices lists a device twice. Give each once.")
    if all(device.process_index != jax.process_index() for device in listed):
        raise ValueError("devices has none that belongs to this process. Give jax.devices().")
    return Team(listed)


_run_chunk = jax.jit(Experiment.run_chunk, static_argnums=(3, 4))


@jax.jit(static_argnums=1)
def _replicate(tree: Any, mesh: Mesh) -> Any:
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))


@jax.jit(static_argnums=(2, 3, 4))
def _run_shards(
    experiment: Experiment, shares: Array, mesh: Mesh, size: int, wide: bool
) -> Outcome:
    """The loops are inside `shard_map`, so devices only meet to exchange a chunk's outcomes."""

    def shard(experiment: Experiment, share: Array) -> Outcome:
        return experiment.run_chunk(share[0, 0], share[0, 1], size, wide)

    whole, split = PartitionSpec(), PartitionSpec(_AXIS)
    mapped = jax.shard_map(
        shard, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    return _replicate(mapped(experiment, shares), mesh)
