"""One step of training, on one device or several."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from l1jax import _inputs
from l1jax._linalg.arithmetic import divide, inner, roundoff
from l1jax._packed import is_inexact
from l1jax._pytree import batch_axes
from l1jax.learned import optimizers
from l1jax.learned.batches import Batch
from l1jax.learned.network import Network, by_parts, for_operators

_AXIS = "samples"


class Method(NamedTuple):
    """What a step is compiled for."""

    optimizer: Any
    loss: Callable[[Array, Array], Array]
    every_layer: bool
    mesh: Mesh | None

    def update(self, net: Network, old: optimizers.Iterate, batch: Batch, depth: int) -> Any:
        """The next iterate and the loss before it, for the first `depth` layers."""
        if self.mesh is not None:
            if len(batch[0]) % self.mesh.size:
                raise ValueError(
                    f"A batch of {len(batch[0])} cannot be shared evenly among the mesh's "
                    f"{self.mesh.size} devices. Make its size a multiple of that."
                )
            net, old = jax.device_put((net, old), NamedSharding(self.mesh, PartitionSpec()))
            specs = Batch(PartitionSpec(_AXIS), PartitionSpec(_AXIS), _specs(batch.A))
            batch = jax.device_put(
                batch, jax.tree.map(functools.partial(NamedSharding, self.mesh), specs)
            )
        return _update(net, old, batch, depth, self)

    def trained(self, iterate: optimizers.Iterate) -> Any:
        """The parameters to use, on the default device."""
        parameters = iterate.trained()
        return parameters if self.mesh is None else jax.device_put(jax.device_get(parameters))


def _specs(A: Any) -> Any:
    """The arrays of a stack of operators are split as b is, and those that it shares are whole."""

    def spec(_: Any, axis: int | None) -> PartitionSpec:
        return PartitionSpec() if axis is None else PartitionSpec(_AXIS)

    return A and jax.tree.map(spec, A, batch_axes(A))


def read_mesh(mesh: Any) -> Mesh | None:
    """The mesh's devices along one axis."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh) or mesh.is_multi_process:
        raise TypeError(
            "mesh must hold devices of this process, as jax.make_mesh((2,), ('data',)) gives them; "
            f"not {mesh!r}."
        )
    return Mesh(mesh.devices.ravel(), (_AXIS,))


def parameters_of(net: Network) -> Any:
    """What the optimiser sees: the floating-point arrays, with None in place of any others."""
    return jax.tree.map(lambda a: a if is_inexact(a) else None, vars(net)["parameters"])


def with_values(net: Network, parameters: Any) -> Any:
    """The inverse of `parameters_of`."""
    own = vars(net)["parameters"]
    return net._replace(
        parameters=jax.tree.map(lambda a, b: a if b is None else b, own, parameters)
    )


def nmse_db(estimate: Array, x: Array) -> Array:
    """`trials.nmse_db`, kept finite for an exact estimate and for a batch of zeros."""
    error = inner(estimate - x, estimate - x)
    return 10 * jnp.log10(divide(error, inner(x, x), error) + roundoff(estimate) ** 2)


@functools.partial(jax.jit, static_argnames="method")
def _update(net: Network, old: optimizers.Iterate, batch: Batch, depth: int, method: Method) -> Any:
    b, x, A = batch
    net, stack = for_operators(net, A)
    b = b.astype(_inputs.floating_dtype(b, *net._arrays()))

    def summary(layers: Array) -> Array:
        return jnp.moveaxis(layers, 0, -2) if method.every_layer else layers[depth - 1]

    def estimates(net: Network, b: Array, stack: Any) -> Array:
        return by_parts(net, b, summary, stack)

    if method.mesh is not None:
        whole, split = PartitionSpec(), PartitionSpec(_AXIS)
        estimates = jax.shard_map(
            estimates,
            mesh=method.mesh,
            in_specs=(whole, split, _specs(stack)),
            out_specs=split,
            check_vma=False,
        )

    def objective(parameters: Any) -> Array:
        found = estimates(with_values(net, parameters), b, stack)
        found = found.reshape(*found.shape[:-1], *x.shape[1:])
        if not method.every_layer:
            return method.loss(found, x)
        losses = jax.vmap(method.loss, (1, None))(found, x)
        return jnp.mean(losses, where=np.arange(net.layers) < depth)

    return optimizers.step(method.optimizer, objective, old)
