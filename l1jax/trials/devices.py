"""Runs a sweep's chunks on the cores of one CPU, on several devices, or on several hosts."""

import contextlib
import dataclasses
import itertools
import json
from collections.abc import Generator, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from l1jax._compile import lapack
from l1jax._compile.programs import COMPOSITE, program
from l1jax._compile.threads import in_threads
from l1jax.drivers.batching.plan import Plan
from l1jax.trials.chunks import Trials, run_chunk
from l1jax.trials.estimators import Outcome
from l1jax.trials.experiment import Experiment

# Chunks queued at a time. A longer queue idles less, and holds more memory.
QUEUE = 256
# Of the working memory, a chunk's data takes at most the rest.
SOLVING_SHARE = 0.75
_AXIS = "trials"


class Segment(NamedTuple):
    """`length` trials from `start` on, at one point of the grid."""

    point: int
    values: dict[str, Any]
    start: int
    length: int


class Task(NamedTuple):
    """Trials from points of one shape, which share a chunk."""

    experiment: Experiment
    segments: list[Segment]
    size: int  # the places on each device

    @property
    def length(self) -> int:
        return sum(segment.length for segment in self.segments)

    def first_share(self) -> Trials:
        """The chunk of a device that works alone."""
        return _row(self.shares(1)[0])

    def shares(self, devices: int) -> tuple[Trials, np.ndarray]:
        """A row of trials for each device, and its count. Spare places repeat a trial."""
        edges, lengths = (
            np.arange(devices + 1) * self.length // devices,
            [s.length for s in self.segments],
        )
        places = np.minimum(
            edges[:-1, None] + np.arange(self.size), np.maximum(edges[1:, None] - 1, 0)
        )
        index = np.concatenate([np.arange(s.start, s.start + s.length) for s in self.segments])
        values = {
            name: np.repeat([s.values[name] for s in self.segments], lengths)[places]
            for name in self.experiment.values
        }
        chosen: Any = index.astype(np.int32)[places]
        return Trials(chosen, values), np.diff(edges).astype(np.int32)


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

    def read_plan(self, schedule: Any, chunk_size: Any, max_bytes: Any) -> Plan:
        """The leader's plan, so that all cut the same chunks. Only a local device can be asked."""
        own = next(d for d in self.devices if d.process_index == jax.process_index())
        plan = Plan.read(schedule, chunk_size, max_bytes, own)
        max_bytes, workers = self.gather([plan.max_bytes, plan.workers])[0]
        return plan._replace(max_bytes=max_bytes, workers=workers)

    def run(self, tasks: Iterator[Task], plan: Plan) -> Generator[tuple[Segment, Outcome]]:
        """Each segment with its trials' outcomes, as NumPy arrays, in order."""
        # The threads share the memory, and each holds a chunk's data beside what solves it.
        several = len(self.devices) > 1
        threads = 1 if several else plan.workers
        own = plan._replace(workers=1, max_bytes=int(SOLVING_SHARE * plan.max_bytes / threads))

        def outcomes(task: Task) -> Outcome:
            if several:
                return self._sharded(task, own)
            trials = jax.device_put(task.first_share(), self.devices[0])
            return jax.device_get(run_chunk(task.experiment, trials, np.int32(task.length), own))

        while queue := list(itertools.islice(tasks, QUEUE)):
            with contextlib.closing(in_threads(outcomes, queue, threads)) as finished:
                for task, found in zip(queue, finished, strict=True):
                    ends = np.cumsum([segment.length for segment in task.segments])
                    for segment, end in zip(task.segments, ends, strict=True):
                        yield segment, Outcome(*(v[end - segment.length : end] for v in found))

    def for_task(self, task: Task, plan: Plan) -> "Team":
        """This team; or one device of each process, if they must not all run such tasks at once."""
        if len(self.devices) == 1 or not plan.device.host:
            return self
        run = jax.jit(run_chunk, static_argnums=3)
        traced = run.trace(task.experiment, task.first_share(), np.int32(1), plan)
        if lapack.largest_stack(traced.jaxpr) <= 1:
            return self
        firsts = {device.process_index: device for device in reversed(self.devices)}
        return Team(tuple(device for device in self.devices if device in firsts.values()))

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
        trials, counts = task.shares(len(self.devices))
        shares = jax.tree.map(self._spread, (trials, counts))
        found = _run_shards(task.experiment, *shares, mesh=self._mesh, plan=plan)
        # A CPU device that waits a minute in a collective for a local one aborts the process.
        found = jax.block_until_ready(found)
        found = _replicate(found, self._mesh) if self.distributed else found
        used = (np.arange(task.size) < counts[:, None]).ravel()
        return jax.tree.map(lambda field: np.asarray(field)[used], found)


def _row(trials: Trials) -> Trials:
    return jax.tree.map(lambda rows: rows[0], trials)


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


@jax.jit(static_argnums=1)
def _replicate(tree: Any, mesh: Mesh) -> Any:
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))


@program(size=COMPOSITE)
def _run_shards(
    experiment: Experiment, trials: Trials, counts: Array, *, mesh: Mesh, plan: Plan
) -> Outcome:
    """The loops are inside `shard_map`, and no device waits for another."""

    def shard(experiment: Experiment, trials: Trials, counts: Array) -> Outcome:
        return run_chunk(experiment, _row(trials), counts[0], plan)

    whole, split = PartitionSpec(), PartitionSpec(_AXIS)
    mapped = jax.shard_map(
        shard, mesh=mesh, in_specs=(whole, split, split), out_specs=split, check_vma=False
    )
    return mapped(experiment, trials, counts)
