"""Train a network on samples of (b, x)."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from tqdm import tqdm

from l1jax import _inputs
from l1jax._numerics import divide, inner, roundoff
from l1jax._promotion import promoting
from l1jax.learned.network import Network, require_network

Net = TypeVar("Net", bound=Network)
Batch = tuple[Array, Array]

STEPS = 800
# Parameters are logarithms, so this is the relative change that a step can make.
LEARNING_RATE = 2e-2
# A sample that diverges gives a huge gradient, which would slow Adam for many steps. Much tighter
# clipping mutes such samples altogether, and the network learns steps that fail on them.
LONGEST_GRADIENT = 300.0
VALIDATION_BATCHES = 16
VALIDATIONS = 20


class TrainingLog(NamedTuple):
    """What `train` measured. With the default loss, each value is an NMSE in dB.

    Attributes:
        loss: on each step's batch, before its update, at the depth being trained.
        validation: on the validation set, at full depth.
        validation_steps: how many steps preceded each entry of `validation`. The first is 0.
    """

    loss: np.ndarray
    validation: np.ndarray
    validation_steps: np.ndarray


@promoting
def train(
    net: Net,
    sample: Callable[[Array], Any],
    *,
    key: Array,
    steps: int = STEPS,
    optimizer: Any = None,
    loss: Callable[[Array, Array], Array] | None = None,
    layerwise: bool = False,
    validation: Any = None,
    progress: bool | None = None,
) -> tuple[Net, TrainingLog]:
    """Fit `net.parameters`. Returns the network that did best on the validation set, and a log.

    Args:
        net: the network to start from, trained or not.
        sample: `sample(key)` returns a batch (b, x), of shapes (batch, m) and (batch, n). It is
            called afresh at each step, so it may use NumPy or read files.
        key: a JAX random key, from which the samples' keys derive.
        steps: updates in all.
        optimizer: any optax optimiser. By default Adam with cosine decay and clipped gradients.
        loss: `loss(estimate, x)` for a batch. By default the NMSE in dB.
        layerwise: train the first layer, then the first two, and so on, in equal shares of `steps`.
            The optimiser starts afresh each time. The default trains all layers at once.
        validation: a batch (b, x). By default 16 batches from `sample` that training does not see.
        progress: whether to show a progress bar. By default, only on a terminal.

    Raises:
        FloatingPointError: as soon as the loss or its gradient is not finite.
    """
    require_network(net)
    if not callable(sample):
        raise TypeError(
            "sample must be a function that takes a key and returns a batch (b, x). "
            "For a fixed data set, let it draw some rows."
        )
    stages = net.layers if layerwise else 1
    steps = _inputs.count(steps, "steps", least=stages)
    if optimizer is None:
        optimizer = _default_optimizer(math.ceil(steps / stages))
    loss = _nmse_db if loss is None else loss
    training_key, validation_key = jax.random.split(key)
    if validation is None:
        keys = jax.random.split(validation_key, VALIDATION_BATCHES)
        batches = [_read_batch(sample(k), net, "sample(key)") for k in keys]
        validation = tuple(map(jnp.concatenate, zip(*batches, strict=True)))
    held_b, held_x = _read_batch(validation, net, "validation")

    losses: list[float] = []
    scores = {0: float(loss(net(held_b), held_x))}
    best, best_score, state, depth = net, scores[0], None, 0
    keys = jax.random.split(training_key, steps)
    hidden = None if progress is None else not progress
    with tqdm(keys, type(net).__name__, steps, disable=hidden, unit="step") as bar:
        for step, step_key in enumerate(bar, start=1):
            due = 1 + (step - 1) * stages // steps if layerwise else net.layers
            if due != depth:
                depth, state = due, optimizer.init(net.parameters)
            batch = _read_batch(sample(step_key), net, "sample(key)")
            parameters, state, value, finite = _update(net, state, batch, depth, optimizer, loss)
            if not finite:
                raise FloatingPointError(
                    f"Training stopped at step {step}: the loss is {value:.4g}, and it or its "
                    "gradient is not finite. Lower the learning rate, or check the loss function "
                    "and the scale of the data."
                )
            net = net._replace(parameters=parameters)
            losses.append(float(value))
            if step % math.ceil(steps / VALIDATIONS) == 0 or step == steps:
                scores[step] = float(loss(net(held_b), held_x))
                bar.set_postfix(validation=f"{scores[step]:.4g}")
                if scores[step] <= best_score or math.isnan(best_score):
                    best, best_score = net, scores[step]
    return best, TrainingLog(*map(np.array, (losses, list(scores.values()), list(scores))))


@functools.lru_cache(maxsize=8)  # the same object again means no new compilation
def _default_optimizer(steps: int) -> Any:
    return optax.chain(
        optax.clip_by_global_norm(LONGEST_GRADIENT),
        optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, steps)),
    )


@functools.partial(jax.jit, static_argnames=("optimizer", "loss"))
def _update(
    net: Network, state: Any, batch: Batch, depth: int, optimizer: Any, loss: Callable
) -> tuple[dict[str, Array], Any, Array, Array]:
    b, x = batch

    def objective(parameters: dict[str, Array]) -> Array:
        return loss(net._replace(parameters=parameters).iterates(b)[depth - 1], x)

    value, gradient = jax.value_and_grad(objective)(net.parameters)
    finite = jnp.stack([jnp.isfinite(a).all() for a in jax.tree.leaves((value, gradient))]).all()
    # Line searches and schedules that watch the loss take these extras; the others ignore them.
    updates, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, net.parameters, value=value, grad=gradient, value_fn=objective
    )
    return optax.apply_updates(net.parameters, updates), state, value, finite


def _nmse_db(estimate: Array, x: Array) -> Array:
    """`trials.nmse_db`, kept finite for an exact estimate and for a batch of zeros."""
    error = inner(estimate - x, estimate - x)
    return 10 * jnp.log10(divide(error, inner(x, x), error) + roundoff(estimate) ** 2)


def _read_batch(batch: Any, net: Network, name: str) -> Batch:
    if not isinstance(batch, tuple | list) or len(batch) != 2:
        raise TypeError(f"{name} must be a pair (b, x), not {type(batch).__name__}.")
    b, x = (_inputs.finite_array(v, f"{k} in {name}") for k, v in zip("bx", batch, strict=True))
    m, n = net.shape
    if b.ndim not in (1, 2) or (b.shape[-1], x.shape) != (m, (*b.shape[:-1], n)):
        raise ValueError(
            f"{name} must be (b, x) with shapes (batch, {m}) and (batch, {n}), but has shapes "
            f"{b.shape} and {x.shape}. Check their order, and that samples are rows."
        )
    return (b, x) if b.ndim == 2 else (b[None], x[None])
