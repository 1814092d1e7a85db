"""Small array functions whose values and gradients stay finite at zero."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Carry = TypeVar("Carry")

# For `.at[indices]` with indices known to be in range: checking them would double a gather's time.
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def real_dtype(dtype: Any) -> np.dtype:
    """The real floating type with the precision of `dtype`."""
    return np.finfo(dtype).dtype


def complex_dtype(dtype: Any) -> np.dtype:
    """The complex type with the precision of `dtype`."""
    return np.promote_types(dtype, np.complex64)


def is_complex(value: Any) -> bool:
    """Whether an array or an operator has a complex dtype."""
    return value.dtype.kind == "c"


def roundoff(value: Any) -> float:
    """The machine epsilon of an array's or an operator's dtype."""
    return float(np.finfo(value.dtype).eps)


def real_product(u: Array, v: Array) -> Array:
    """Re(conj(u)·v), entry by entry."""
    return u.real * v.real + u.imag * v.imag if is_complex(u) and is_complex(v) else (u * v).real


def inner(u: Array, v: Array) -> Array:
    """Re⟨u, v⟩."""
    return jnp.sum(real_product(u, v))


def sqrt(value: Array) -> Array:
    """The square root of max(value, 0), with derivative 0 at 0. NaN stays NaN."""
    zero = value <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, value)))


def norm(v: Array) -> Array:
    """‖v‖₂."""
    return sqrt(inner(v, v))


def divide(numerator: Any, denominator: Any, otherwise: Any = 0) -> Array:
    """The quotient, or `otherwise` where the denominator is zero."""
    zero = denominator == 0
    return jnp.where(zero, otherwise, numerator / jnp.where(zero, 1, denominator))


def scaled_to_one(v: Array) -> Array:
    """v over its largest entry, which counts as a constant, so that no square overflows."""
    return v * divide(1, jnp.max(jnp.abs(lax.stop_gradient(v))))


def inverse_lengths(squares: Array) -> Array:
    """1/√squares, to scale rows or columns by. A zero one is scaled like the longest."""
    lengths = sqrt(squares)
    return divide(1, lengths, divide(1, lengths.max(), 1))


def modulus(v: Array) -> Array:
    """|v|, entry by entry."""
    return sqrt(real_product(v, v)) if is_complex(v) else jnp.abs(v)


def phase(v: Array) -> Array:
    """v/|v|, and 0 at 0."""
    return v * divide(1, modulus(v)) if is_complex(v) else jnp.sign(v)


def clip_modulus(v: Array, radius: Any) -> Array:
    """Project each entry on |v| ≤ radius, which may be 0 or infinite."""
    if not is_complex(v):
        return jnp.where(v > radius, radius, jnp.where(v < -radius, -radius, v))
    size = modulus(v)
    outside = size > radius
    return v * jnp.where(outside, jnp.where(outside, radius, 1) / jnp.where(outside, size, 1), 1)


def largest(values: Array) -> tuple[Array, Array]:
    """argmax and max of numbers that are not negative. As integers, they compare in SIMD."""
    bits = lax.bitcast_convert_type(values, np.dtype(f"i{values.dtype.itemsize}"))
    best = jnp.max(bits)
    index = jnp.max(jnp.where(bits == best, jnp.arange(bits.size, dtype=jnp.int32), 0))
    return index, lax.bitcast_convert_type(best, values.dtype)


def noise_like(size: int, dtype: Any, seed: Any = 0) -> Array:
    """A fixed pseudo-random vector in (−½, ½), far cheaper to compile than `jax.random`."""
    bits = lax.iota(jnp.uint32, size) + jnp.uint32(seed + 1) * np.uint32(0x9E3779B9)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * np.uint32(multiplier)
    return ((bits ^ (bits >> 16)).astype(real_dtype(dtype)) / 2.0**32 - 0.5).astype(dtype)


def run_if(condition: Array, function: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """Apply `function` only if `condition` holds.

    Under `vmap`, `lax.cond` always runs both branches, where this loop runs only if some trial
    needs it. It has no reverse-mode derivative.
    """
    return lax.while_loop(
        lambda pair: pair[0], lambda pair: (jnp.array(False), function(pair[1])), (condition, carry)
    )[1]
