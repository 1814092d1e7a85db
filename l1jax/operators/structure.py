"""What the rest of the library asks of an operator, beyond its public protocol."""

from typing import Any

from jax import Array

from l1jax import _inputs
from l1jax.operators.base import Operator
from l1jax.operators.entries import is_explicit
from l1jax.operators.layout import Layout, flatten

# Past this side, a fast transform takes far longer than a dispatch.
LARGE = 2**15


def as_matrix(A: Operator, *, real: bool = False) -> Array:
    """The matrix of one operator, with no check on memory.

    If A is linear over the reals only, a matrix gives its products with real x alone. So it is
    refused, unless the caller says that x is `real` or A takes no other.
    """
    if not real:
        A._require_matrix()
    return A._matrix()


def is_valid(A: Operator) -> Array | bool:
    """The checks on A's indices that tracing put off."""
    return A._is_valid()


def mask_hint(A: Operator) -> str:
    """What to add to a refusal of shapes, if A has traced indices that may be a mask."""
    return A._mask_hint()


def on_host(A: Operator) -> bool:
    """Whether some part of A runs by host callback, and so cannot be differentiated."""
    return A._on_host()


def is_large_transform(A: Operator) -> bool:
    """Whether A's products take long to compile, and far longer to run than to dispatch."""
    return max(A.shape) > LARGE and not (is_explicit(A) or A._entrywise or on_host(A))


def holds_a_matrix(A: Operator) -> bool:
    """Whether some part of A is a dense or a sparse matrix."""
    return is_explicit(A) or any(map(holds_a_matrix, A.parts()))


def real_domain(A: Operator) -> bool:
    """Whether Ax depends on the real part of x alone, as a real FFT does."""
    return A._real_domain


def layouts(A: Operator) -> tuple[Layout | None, Layout | None]:
    """The images that x and Ax stand for, if any."""
    return A._domain, A._range


def flat_x(A: Operator, value: Any, name: str) -> Any:
    """`value` as an array, flattened if it is an image like A's x, or a batch of them."""
    return flatten(_inputs.read(value, name), name, A.shape[1], A._domain)


def flat_y(A: Operator, value: Any, name: str) -> Any:
    """The same for an image like Ax. Of a zero-filled transform, the sampled rows are kept."""
    return flatten(_inputs.read(value, name), name, A.shape[0], A._range)


def has_matrix(A: Operator) -> bool:
    """Whether a matrix gives A's products with any x that it takes."""
    return A.complex_linear or A._real_domain
