"""Reads what users bring into JAX arrays, and refuses what has no meaning.

Values are checked only when they are concrete. Under `jit` or `vmap` shapes are still checked
here, and the drivers turn a bad value into `Status.INVALID`.
"""

import functools
import importlib
import operator
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax._compile.programs import is_tracing, program
from l1jax._compile.transfer import copy_to_device
from l1jax._linalg.arithmetic import complex_dtype, real_dtype

MAX_BYTES = 2**31
"""The default limit on a dense copy or a factorisation: 2 GiB."""


def is_traced(*values: Any) -> bool:
    """Whether any leaf is being traced, so that its value cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def cpu_device() -> Any:
    """This process's CPU, or None if JAX was started without that backend."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def require_cpu(what: str) -> None:
    """Refuse what has to be called back on the host, if JAX cannot do that."""
    if cpu_device() is None:
        raise ValueError(
            f"{what} runs on the host, which needs JAX's CPU backend. Add cpu to JAX_PLATFORMS, "
            "as in JAX_PLATFORMS=cuda,cpu."
        )


def default_float() -> np.dtype:
    """float64 in JAX's 64-bit mode, otherwise float32."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def read(value: Any, name: str) -> Any:
    """`value` as a NumPy or JAX array of numbers, without copying it."""
    if isinstance(value, jax.Array):
        return value
    if type(value) is np.ndarray and value.dtype.kind in "fc":  # the usual case, at once
        return value
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Drop those measurements, or fill them in.")
    if isinstance(value, list | tuple) and is_traced(value):
        return jnp.asarray(value)
    if hasattr(value, "toarray"):
        value = value.toarray()
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged. Give rows of equal length.") from error
    if array.dtype == object:  # such as a data frame with columns of several types
        if not all(isinstance(item, int | float | complex | np.number) for item in array.flat):
            raise TypeError(
                f"{name} must hold numbers only, but has text, missing values or other objects. "
                "Convert or drop them."
            )
        array = np.array(array.tolist())
    if not (jnp.issubdtype(array.dtype, np.number) or array.dtype == bool):
        raise TypeError(f"{name} must hold numbers, not {array.dtype}. Convert it with float().")
    return array


def floating_dtype(*arrays: Any) -> np.dtype:
    """The type to compute in. Integers adopt the others' precision; half becomes single."""
    return _common_dtype(default_float(), *[a.dtype for a in arrays])


@functools.cache
def _common_dtype(default: np.dtype, *dtypes: np.dtype) -> np.dtype:
    inexact = [dtype for dtype in dtypes if jnp.issubdtype(dtype, np.inexact)]
    if not inexact:
        return default
    double = any(jnp.finfo(dtype.newbyteorder("=")).bits > 32 for dtype in inexact)
    precision = default if double else np.dtype(np.float32)
    return complex_dtype(precision) if any(d.kind == "c" for d in inexact) else precision


def with_precision(dtype: Any, precision: Any) -> np.dtype:
    """The type that is complex if `dtype` is, with the precision of `precision`."""
    return complex_dtype(precision) if np.dtype(dtype).kind == "c" else real_dtype(precision)


def cast(tree: Any, precision: Any) -> Any:
    """The tree with its floating-point arrays in the precision of `precision`."""
    return jax.tree.map(
        lambda a: a.astype(with_precision(a.dtype, precision)) if a.dtype.kind in "fc" else a, tree
    )


def to_device(array: Any, dtype: Any) -> Array:
    """A JAX array of type `dtype` that shares no memory with a NumPy input."""
    if isinstance(array, jax.Array):
        return array if array.dtype == dtype and not array.weak_type else array.astype(dtype)
    return copy_to_device(array, dtype)[0]


def require_finite(array: Any, name: str) -> None:
    """Refuse NaN and infinity, where the values can be seen."""
    if is_traced(array):
        return
    # One pass on the device clears a large array, without bringing it to the host.
    if (
        isinstance(array, jax.Array)
        and array.size >= 2**18
        and not is_tracing()
        and _has_finite_sum(array)
    ):
        return
    finite = np.isfinite(np.asarray(array))
    if not finite.all():
        where = f" at index {tuple(map(int, np.argwhere(~finite)[0]))}" if finite.ndim else ""
        raise ValueError(
            f"{name} has NaN or infinity{where}, in {array.dtype}. It must be finite: "
            "remove or replace those values."
        )


@program
def _has_finite_sum(array: Array) -> Array:
    return jnp.isfinite(jnp.sum(array))


def finite_array(value: Any, name: str, dtype: Any = None) -> Array:
    """`value` as a finite floating-point JAX array, by default in its own precision."""
    array = read(value, name)
    dtype = floating_dtype(array) if dtype is None else dtype
    if isinstance(array, jax.Array):
        require_finite(array, name)
        return to_device(array, dtype)
    result, finite = copy_to_device(array, dtype)
    if not finite:
        with np.errstate(over="ignore"):
            require_finite(array.astype(dtype), name)
    return result


def read_real(value: Any, name: str) -> Any:
    """Like `read`, for a quantity that must be real."""
    array = read(value, name)
    if array.dtype.kind == "c":
        if is_traced(array) or np.any(np.asarray(array).imag != 0):
            raise TypeError(f"{name} must be real, but is complex. Give its modulus.")
        array = array.real
    return array


def parameter(value: Any, name: str, dtype: Any, *, zero: bool = False) -> Array:
    """A positive number (or zero, if allowed), or one for each trial of a batch."""
    array = read_real(value, name)
    if array.size == 1:
        array = array.reshape(())
    elif array.ndim != 1 or array.size == 0:
        raise ValueError(
            f"{name} must be a number, or a vector with one for each trial; "
            f"its shape is {array.shape}."
        )
    if not is_traced(array) and not (type(value) is float and 0 < value < np.inf):
        require_finite(array, name)
        smallest = np.asarray(array).min()
        if smallest < 0 or (smallest == 0 and not zero):
            rule = "zero or positive" if zero else "positive"
            raise ValueError(f"{name} must be {rule}, but is {smallest}. Give a larger {name}.")
    return to_device(array, dtype)


def vectors(value: Any, name: str, length: int, reason: str) -> Any:
    """A vector of `length`, or a batch of them as rows. A single column becomes a vector."""
    array = read(value, name)
    if length == 1 and array.ndim == 0:
        return array.reshape(1)
    if length > 1 and array.shape == (length, 1):
        return array.reshape(length)
    if array.ndim in (1, 2) and array.shape[-1] == length and array.size != 0:
        return array
    hint = ""
    if array.ndim == 2 and array.shape[0] == length:
        hint = f" For a batch, trials are rows: transpose {name}."
    raise ValueError(
        f"{name} has shape {array.shape}, but must have {length} entries: {reason}.{hint}"
    )


def count(value: Any, name: str, least: int = 1) -> int:
    """A whole number that is at least `least`. Floats such as 1e4 are accepted."""
    try:
        number = operator.index(value)
    except TypeError:
        array = read_real(value, name)
        if is_traced(array) or array.size != 1 or not float(array.item()).is_integer():
            raise TypeError(f"{name} must be a concrete whole number, not {value!r}.") from None
        number = int(array.item())
    if number < least:
        raise ValueError(f"{name} must be at least {least}, but is {number}.")
    return number


def signal_shape(value: Any, name: str = "n") -> tuple[int, ...]:
    """A length, or an image's shape, as a tuple."""
    sides = tuple(value) if isinstance(value, tuple | list) else (value,)
    if not sides:
        raise ValueError(f"{name} is an empty shape. Give a length or an image's shape.")
    return tuple(count(side, name) for side in sides)


def axes(value: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Distinct axes of a signal, counted from 0, in the order given. None means all."""
    if value is None:
        return tuple(range(len(shape)))
    given = [count(axis, "axes", -len(shape)) for axis in np.ravel(value).tolist()]
    chosen = tuple(axis + len(shape) * (axis < 0) for axis in given)
    if not chosen or max(chosen) >= len(shape) or len(set(chosen)) < len(chosen):
        raise ValueError(
            f"axes is {value}, but must name distinct axes of a signal of shape {shape}. "
            "Give n as the signal's whole shape."
        )
    return chosen


def choice(value: Any, name: str, options: tuple[str, ...]) -> str:
    """One of a few strings."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {options}, not {value!r}.")
    return value


def require_memory(needed: int, max_bytes: int, what: str, alternative: str) -> None:
    """Refuse an allocation past the limit, before it is made."""
    if needed > max_bytes:
        raise ValueError(
            f"{what} needs {needed / 2**30:.3g} GiB of memory, over the limit of "
            f"{max_bytes / 2**30:.3g} GiB. Raise max_bytes, or {alternative}."
        )


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, from the extra l1jax[{extra}]: "
            f'run pip install ".[{extra}]" in the l1jax checkout.'
        ) from error
