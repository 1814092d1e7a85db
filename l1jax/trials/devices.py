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

from l1jax._programs import COMPOSITE, program
from l1jax.drivers.scheduling.chunks import is_exclusive
from l1jax.drivers.scheduling.plan import Plan
from l1jax.drivers.scheduling.threads import in_threads, workers
from l1jax.trials.estimators import Outcome
from l1jax.trials.experiment import Experiment

# Chunks queued at a time. A longer queue idles less, and holds more memory.
QUEUE = 256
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
    def distributed(self) -> bool:
        return any(device.process_index != jax.process_index() for device in self.devices)

    @property
    def leads(self) -> bool:
        """Whether this is the one process that shows progress and keeps the checkpoint."""
        return self.devices[0].process_index == jax.process_index()

    def run(self, tasks: Iterable[Task], plan: Plan) -> Generator[tuple[Task, Outcome]]:
        """Each task with its trials' outcomes, as NumPy arrays, in order."""

        def alone(task: Task) -> tuple[Task, Outcome]:
            found = _run_chunk(*self._arguments(task), size=task.size, plan=plan)
            return task, jax.tree.map(lambda field: np.asarray(field)[: task.length], found)

        for _, group in itertools.groupby(
            tasks, lambda task: (task.experiment.shape, task.experiment.sizes)
        ):
            if len(self.devices) > 1:
                yield from ((task, self._sharded(task, plan)) for task in group)
                continue
            while queue := list(itertools.islice(group, QUEUE)):
                yield from in_threads(alone, queue, self._threads(queue[0], plan))

    def for_task(self, task: Task, plan: Plan) -> "Team":
        """This team; or if such tasks must not run at once on a CPU, one device of each process."""
        if len(self.devices) == 1 or not plan.on_cpu or not self._is_exclusive(task, plan):
            return self
        firsts = {device.process_index: device for device in reversed(self.devices)}
        return Team(tuple(device for device in self.devices if device in firsts.values()))

    def _arguments(self, task: Task) -> tuple[Experiment, Array, Array]:
        device = next(d for d in self.devices if d.process_index == jax.process_index())
        start, count = jax.device_put((np.int32(task.start), np.int32(task.length)), device)
        return task.experiment, start, count

    def _is_exclusive(self, task: Task, plan: Plan) -> bool:
        return is_exclusive(_run_chunk, *self._arguments(task), size=task.size, plan=plan)

    def _threads(self, task: Task, plan: Plan) -> int:
        return workers() if plan.on_cpu and not self._is_exclusive(task, plan) else 1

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

    def _sharded(self, task: Task, plan: Plan) -> Outcome:
        devices = len(self.devices)
        edges = task.start + np.arange(devices + 1) * task.length // devices
        counts = np.diff(edges)
        shares = self._spread(np.stack([edges[:-1], counts], 1).astype(np.int32))
        found = _run_shards(task.experiment, shares, mesh=self._mesh, size=task.size, plan=plan)
        # A CPU device that waits a minute in a collective for a local one aborts the process.
        found = jax.block_until_ready(found)
        found = _replicate(found, self._mesh) if self.distributed else found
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


_run_chunk = program(Experiment.run_chunk, size=COMPOSITE)


@jax.jit(static_argnums=1)
def _replicate(tree: Any, mesh: Mesh) -> Any:
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))


@program(size=COMPOSITE)
def _run_shards(
    experiment: Experiment, shares: Array, *, mesh: Mesh, size: int, plan: Plan
) -> Outcome:
    """The loops are inside `shard_map`, and no device waits for another."""

    def shard(experiment: Experiment, share: Array) -> Outcome:
        return experiment.run_chunk(share[0, 0], share[0, 1], size=size, plan=plan)

    whole, split = PartitionSpec(), PartitionSpec(_AXIS)
    mapped = jax.shard_map(
        shard, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    return mapped(experiment, shares)
