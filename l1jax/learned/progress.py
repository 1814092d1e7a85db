"""How far a training has got, and the file that lets it resume."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from l1jax import _files
from l1jax._fingerprint import changed_sample, changed_settings
from l1jax._linalg.arithmetic import noise_like
from l1jax.learned.network import BLEND, MatrixNetwork
from l1jax.learned.optimizers import Iterate

KIND, VERSION = "training checkpoint", 1
# Samples of one setting agree this closely on any machine and any number of devices.
ROOM = 1e-3
# The sample of the optimiser's schedule has up to this many stretches. Each is compared by itself,
# since a late rate is small, down to this share of the largest, where rounding takes over.
SCHEDULE, STRETCHES, FLOOR = "optimiser's schedule", 1024, 1e-3
PICTURES = "the share of zero-filling"


class Progress(NamedTuple):
    """The state after `len(losses)` steps."""

    iterate: Iterate
    best: Any  # the parameters with the lowest score
    losses: list[float]
    scores: dict[int, float]  # on the validation set, by step


class Settings(NamedTuple):
    """What must not change between runs: some by value, and the rest by a sample of its effect."""

    named: dict[str, Any]
    samples: dict[str, list[float]]


def sketch(tree: Any) -> list[float]:
    """The length of some arrays, and a fixed combination of their entries."""
    flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
    flat = np.nan_to_num(flat.real + flat.imag).astype(float)
    return [
        float(np.linalg.norm(flat)),
        float(flat @ np.asarray(noise_like(flat.size, np.float32))),
    ]


def stretches(lengths: np.ndarray) -> list[float]:
    """The means of the steps' lengths over equal stretches."""
    lengths = np.where(np.isfinite(lengths), lengths, 0).astype(float)
    return [float(part.mean()) for part in np.array_split(lengths, min(len(lengths), STRETCHES))]


def save(path: _files.PathLike, settings: Settings, progress: Progress) -> None:
    """Write a checkpoint, atomically."""
    leaves = jax.tree.leaves(progress[:2])
    arrays = {str(i): jax.random.key_data(a) if _is_key(a) else a for i, a in enumerate(leaves)}
    log = {"losses": progress.losses, "scores": list(progress.scores.items())}
    _files.write(path, KIND, VERSION, settings._asdict(), arrays | log)


def marks(net: Any) -> dict[str, bool]:
    """Named settings that tell a network with its parts for pictures from one without."""
    return {PICTURES: True} if isinstance(net, MatrixNetwork) and BLEND in net.parameters else {}


def as_begun(path: _files.PathLike, net: Any) -> Any:
    """The network that a checkpoint goes on with. Earlier ones had no parts for pictures."""
    if not marks(net) or not _files.locate(path).exists():
        return net
    return (
        net
        if PICTURES in _files.read(path, KIND, VERSION)[1]["named"]
        else net._for_sparse_signals()
    )


def resume(path: _files.PathLike, settings: Settings, fresh: Progress) -> Progress:
    """What was saved with these settings. A new file is written now, to show that it can be."""
    if not _files.locate(path).exists():
        save(path, settings, fresh)
        return fresh
    _, header, arrays = _files.read(path, KIND, VERSION)
    leaves, structure = jax.tree.flatten(fresh[:2])
    changed = _difference(Settings(**header), settings)
    if changed or len(arrays) != len(leaves) + 2:
        raise ValueError(
            f"{path} is from a training with other settings: {changed or 'the optimiser differs'}. "
            "Restore them, or give another checkpoint path."
        )

    def like(leaf: Any, array: np.ndarray) -> Any:
        if _is_key(leaf):
            return jax.random.wrap_key_data(jnp.asarray(array), impl=jax.random.key_impl(leaf))
        return jnp.asarray(array)

    iterate, best = jax.tree.unflatten(
        structure, [like(v, arrays[str(i)]) for i, v in enumerate(leaves)]
    )
    scores = {int(step): score for step, score in arrays["scores"].tolist()}
    return Progress(iterate, best, arrays["losses"].tolist(), scores)


def _difference(old: Settings, new: Settings) -> str:
    def room(name: str, now: np.ndarray) -> Any:
        return ROOM * (
            np.maximum(now, FLOOR * now.max()) if name == SCHEDULE else np.abs(now).max()
        )

    if changes := changed_settings(old.named, new.named):
        return changes
    name = changed_sample(old.samples, dict(sorted(new.samples.items())), room)
    return name and f"the {name} has changed"


def _is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
