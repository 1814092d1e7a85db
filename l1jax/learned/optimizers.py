"""Runs any optax optimiser. Some need more than a gradient, or keep their answer in their state."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from l1jax._linalg.arithmetic import inner, noise_like

# Parameters are logarithms, so this is the relative change that a step can make.
LEARNING_RATE = 2e-2
# A sample that diverges gives a huge gradient, which would slow Adam for many steps. Much tighter
# clipping mutes such samples altogether, and the network learns steps that fail on them.
LONGEST_GRADIENT = 300.0


class Iterate(NamedTuple):
    """What an optimiser carries. For `lookahead`, `parameters` has a fast and a slow copy."""

    parameters: Any
    state: Any

    def trained(self) -> Any:
        """The parameters to use, which may not be those at which gradients are taken."""
        parameters = getattr(self.parameters, "slow", self.parameters)
        for state in _find(self.state, optax.contrib.SAMState):
            if state.cache is not None:
                inside = functools.partial(jnp.where, state.steps_since_sync > 0)
                parameters = jax.tree.map(inside, state.cache, parameters)
        for state in _find(self.state, optax.contrib.ScheduleFreeState):
            parameters = optax.contrib.schedule_free_eval_params(state, parameters)
        return parameters


@functools.lru_cache(maxsize=8)  # the same object again means no new compilation
def default_optimizer(steps: int) -> Any:
    """Adam with cosine decay and clipped gradients."""
    return optax.chain(
        optax.clip_by_global_norm(LONGEST_GRADIENT),
        optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, steps)),
    )


def start(optimizer: Any, parameters: Any) -> Iterate:
    """The optimiser before its first step."""
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser such as optax.adam(1e-2), not {optimizer!r}."
        )
    both = optax.LookaheadParams.init_synced(parameters)
    try:
        looks_ahead = _find(jax.eval_shape(optimizer.init, both), optax.LookaheadState)
    except (TypeError, ValueError, KeyError, AttributeError):  # it knows the parameters by name
        looks_ahead = []
    parameters = both if looks_ahead else parameters
    state = optimizer.init(parameters)
    if _find(state, optax.contrib.DifferentiallyPrivateAggregateState):
        raise ValueError(
            "dpsgd needs each sample's own gradient, but train takes the batch's. "
            "Use another optimiser, or write your own loop."
        )
    return Iterate(parameters, state)


def step(optimizer: Any, objective: Callable[[Any], Array], old: Iterate) -> tuple[Iterate, Array]:
    """One update, and the objective before it: NaN if its gradient is not finite."""
    updates, state, value = _propose(optimizer, objective, old)
    return Iterate(optax.apply_updates(old.parameters, updates), state), value


def _propose(optimizer: Any, objective: Callable[[Any], Array], old: Iterate) -> tuple[Any, ...]:
    """The change to the parameters, the optimiser's next state, and the objective."""

    def with_gradient(parameters: Any) -> tuple[Array, Any]:
        """JAX's gradient in a complex parameter is the conjugate of the direction of ascent."""
        value, gradient = jax.value_and_grad(objective)(parameters)
        return value, jax.tree.map(jnp.conj, gradient)

    value, gradient = with_gradient(getattr(old.parameters, "fast", old.parameters))
    finite = jnp.stack([jnp.isfinite(a).all() for a in jax.tree.leaves(gradient)]).all()
    # Line searches and schedules that watch the loss take these extras; most others ignore them.
    extras: dict[str, Any] = {"value": value, "grad": gradient, "value_fn": objective}
    if _find(old.state, optax.contrib.SophiaState):
        extras["obj_fn"] = objective
    if _find(old.state, optax.contrib.SAMState):
        extras = {"grad_fn": lambda parameters, _: with_gradient(parameters)[1]}
    update = optax.with_extra_args_support(optimizer).update
    updates, state = update(gradient, old.state, old.parameters, **extras)
    return updates, state, jnp.where(finite, value, jnp.nan)


def step_lengths(optimizer: Any, parameters: Any, steps: int) -> np.ndarray | None:
    """The length of each update, if the optimiser is shown one made-up point again and again.

    That traces its schedules. The point stays put, so that rounding cannot build up, and its
    arrays are tiny unless the optimiser depends on their shapes. None if it cannot run in a loop.
    """

    def made_up(array: Array, longest: int | None) -> Array:
        shape = [min(side, longest or side) for side in array.shape]
        return noise_like(math.prod(shape), jnp.promote_types(array.dtype, np.float32)).reshape(
            shape
        )

    for longest in (2, None):
        point = jax.tree.map(functools.partial(made_up, longest=longest), parameters)
        with contextlib.suppress(Exception):  # an optimiser refuses shapes with errors of its own
            return np.asarray(_step_lengths(start(optimizer, point), optimizer, steps))
    return None


@functools.partial(jax.jit, static_argnums=(1, 2))
def _step_lengths(first: Iterate, optimizer: Any, steps: int) -> Array:
    def squares(tree: Any) -> Any:
        return sum(inner(array, array) for array in jax.tree.leaves(tree))

    def advance(state: Any, _: None) -> tuple[Any, Array]:
        updates, state, _ = _propose(optimizer, squares, first._replace(state=state))
        return state, jnp.sqrt(squares(updates))

    state, length = advance(first.state, None)  # which may change the state's types
    return jnp.append(length, jax.lax.scan(advance, state, length=steps - 1)[1])


def _find(state: Any, kind: type) -> list[Any]:
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]
