"""Train a network on samples of (b, x)."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

from l1jax import _files, _inputs
from l1jax._linalg.arithmetic import noise_like
from l1jax._promotion import promoting
from l1jax._pytree import take_trial
from l1jax._repeatable import require_repeatable
from l1jax.learned import optimizers
from l1jax.learned.batches import Batches, read_batches
from l1jax.learned.network import Network, require_network
from l1jax.learned.progress import (
    SCHEDULE,
    Progress,
    Settings,
    as_begun,
    marks,
    resume,
    save,
    sketch,
    stretches,
)
from l1jax.learned.updates import Method, nmse_db, parameters_of, read_mesh, with_values

Net = TypeVar("Net", bound=Network)

STEPS = 800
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
    sample: Any,
    *,
    key: Array,
    steps: int = STEPS,
    optimizer: Any = None,
    loss: Callable[[Array, Array], Array] | None = None,
    layerwise: bool = False,
    validation: Any = None,
    progress: bool | None = None,
    batch_size: int | None = None,
    every_layer: bool = False,
    mesh: Any = None,
    checkpoint: _files.PathLike | None = None,
    save_every: float = 10.0,
) -> tuple[Net, TrainingLog]:
    """Fit `net.parameters`. Returns the network that did best on the validation set, and a log.

    Args:
        net: the network to start from, trained or not.
        sample: `sample(key)` returns a batch (b, x), of shapes (batch, m) and (batch, n), or as
            images. It may return (b, x, operators), with operators as for `net(b, A=operators)`.
            It is called afresh at each step, so it may use NumPy or read files. Or a data set: one
            such batch, which is shuffled for each pass.
        key: a JAX random key, from which the samples' keys derive.
        steps: updates in all.
        optimizer: any optax optimiser but `dpsgd`. By default Adam with cosine decay and clipping.
        loss: `loss(estimate, x)` for a batch, with both in the shape of x. By default the
            normalised mean squared error (NMSE) in dB.
        layerwise: train the first layer, then the first two, and so on, in equal shares of `steps`.
            The optimiser starts afresh each time. The default trains all layers at once.
        validation: one batch. By default up to 16 batches from `sample`, or a tenth of a data
            set, which training does not see.
        progress: whether to show a progress bar. By default, only on a terminal.
        batch_size: the rows of a data set in a batch; 64 by default.
        every_layer: minimise the mean of the loss over all layers' estimates, not the last one's.
        mesh: a `jax.sharding.Mesh`, among whose devices each batch is shared out.
        checkpoint: a file to save to, and to resume from if it exists. Other settings are refused.
        save_every: seconds between saves.

    Raises:
        FloatingPointError: as soon as the loss or its gradient is not finite.
    """
    require_network(net)
    net = net if checkpoint is None else as_begun(checkpoint, net)
    stages = net.layers if layerwise else 1
    steps = _inputs.count(steps, "steps", least=stages)
    if not jax.tree.leaves(parameters_of(net)):
        raise ValueError(f"{net!r} has nothing to train. Put its arrays in `parameters`.")
    if optimizer is None:
        optimizer = optimizers.default_optimizer(math.ceil(steps / stages))
    method = Method(
        optimizer, nmse_db if loss is None else loss, bool(every_layer), read_mesh(mesh)
    )
    batches = read_batches(sample, validation, net, key, steps, batch_size)
    _require_no_draws(net, method.loss, batches)
    run = _Run(net, method, batches, steps, stages)

    now, saved = run.start(), time.monotonic()
    if checkpoint is not None:
        settings = run.settings(now, key)
        now = resume(checkpoint, settings, now)
    hidden = None if progress is None else not progress
    bar = tqdm(
        None, type(net).__name__, steps, disable=hidden, unit="step", initial=len(now.losses)
    )
    try:
        while len(now.losses) < steps:
            now = run.advance(now)
            bar.set_postfix(validation=f"{now.scores[max(now.scores)]:.4g}", refresh=False)
            bar.update()
            if checkpoint is not None and time.monotonic() - saved >= save_every:
                save(checkpoint, settings, now)
                saved = time.monotonic()
    finally:
        bar.close()
        if checkpoint is not None:
            save(checkpoint, settings, now)
    log = now.losses, list(now.scores.values()), list(now.scores)
    return with_values(net, now.best), TrainingLog(*map(np.array, log))


def _require_no_draws(net: Network, loss: Callable[..., Array], batches: Batches) -> None:
    """Dropout or noise from NumPy, in what a step traces, would be the same at every step."""
    b, x, A = batches.validation[0]
    b, x = jnp.asarray(b), jnp.asarray(x)
    net = net if A is None else net.with_operator(take_trial(A, 0))
    remedy = "Draw them in sample, which is called afresh at each step."
    require_repeatable(loss, lambda f: f(x, x), "loss", remedy, 2)
    b = b.astype(_inputs.floating_dtype(b, *net._arrays()))
    require_repeatable(type(net).forward, lambda f: f(net, b), "The network's forward", remedy, 2)


class _Run(NamedTuple):
    """What stays the same through a training."""

    net: Network
    method: Method
    batches: Batches
    steps: int
    stages: int

    def start(self) -> Progress:
        parameters = parameters_of(self.net)
        iterate = optimizers.start(self.method.optimizer, parameters)
        return Progress(iterate, parameters, [], {0: self._score(parameters)})

    def advance(self, now: Progress) -> Progress:
        """One step. The result is new, so no interrupt leaves it torn."""
        (iterate, best, losses, scores), method = now, self.method
        done, depth = len(losses), self._depth(len(losses))
        if done and depth != self._depth(done - 1):
            iterate = optimizers.start(method.optimizer, method.trained(iterate))
        iterate, value = method.update(self.net, iterate, self.batches.draw(done), depth)
        if not math.isfinite(value := float(value)):
            raise FloatingPointError(
                f"Training stopped at step {done + 1}: the loss or its gradient is not finite. "
                "Lower the learning rate, or check the loss function and the scale of the data."
            )
        if (done + 1) % math.ceil(self.steps / VALIDATIONS) == 0 or done + 1 == self.steps:
            score = self._score(parameters := method.trained(iterate))
            if not math.isnan(score) and not any(other < score for other in scores.values()):
                best = parameters
            scores = scores | {done + 1: score}
        return Progress(iterate, best, [*losses, value], scores)

    def settings(self, start: Progress, key: Array) -> Settings:
        """A function is known by what it does: here, by two steps on a made-up batch.

        The optimiser also takes all of a stage's steps, without the network, to show its schedule.
        """
        first, iterate = self.batches.draw(0), start.iterate
        b, x = (jnp.reshape(noise_like(a.size, a.dtype), a.shape) for a in first[:2])
        made_up = first._replace(b=b, x=x)
        iterate, value = self.method.update(self.net, iterate, made_up, self.net.layers)
        iterate, _ = self.method.update(self.net, iterate, made_up, self.net.layers)
        lengths = sketch(jax.tree.map(jnp.subtract, self.method.trained(iterate), start.best))
        samples = {"network or loss": [float(np.nan_to_num(value))], "optimiser": lengths[:1]}
        longest = math.ceil(self.steps / self.stages)
        schedule = optimizers.step_lengths(self.method.optimizer, start.best, longest)
        if schedule is not None:
            samples[SCHEDULE] = stretches(schedule)
        if sketch(first) == sketch(self.batches.draw(0)):  # or else it draws from elsewhere
            samples["data"] = sketch((first, self.batches.validation))
        named = {
            "the network": repr(self.net),
            "key": np.asarray(jax.random.key_data(key)).tolist(),
            "steps": self.steps,
            "layerwise": self.stages > 1,
            "every_layer": self.method.every_layer,
            "the batch's size": len(b),
        }
        return Settings(named | marks(self.net), samples)

    def _depth(self, done: int) -> int:
        return 1 + done * self.stages // self.steps if self.stages > 1 else self.net.layers

    def _score(self, parameters: Any) -> float:
        """The loss of all the batches as one, or if their x differ in shape, the mean loss."""
        net, held = with_values(self.net, parameters), self.batches.validation
        pairs = [
            ((net(b) if A is None else net(b, A)).reshape(x.shape), jnp.asarray(x))
            for b, x, A in held
        ]
        if len(pairs) > 1 and len({x.shape[1:] for _, x in pairs}) == 1:
            found, truth = map(jnp.concatenate, zip(*pairs, strict=True))
            pairs = [(found, truth)]
        return float(np.mean([self.method.loss(*pair) for pair in pairs]))
