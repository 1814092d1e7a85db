"""Finds out what a `LinearOperator` does by applying it, since its declarations may be wrong."""

import enum
import threading
import warnings
import weakref
from typing import Any, NamedTuple

import numpy as np

from l1jax import _inputs
from l1jax._linalg.arithmetic import complex_dtype, real_dtype

# Two products that differ by less than this share are the same but for single-precision rounding.
NEGLIGIBLE = 2e-5
# An adjoint may be off by this many times the rounding measured in the products, within limits.
# The lower limit admits a matrix stored in single precision on one side only.
ROUNDING_FACTOR = 100
ADJOINT_LIMITS = (2e-6, 1e-2)


class Response(enum.Enum):
    """What a linear function does with the imaginary part of its argument."""

    LINEAR = enum.auto()  # f(ix) = i·f(x)
    REAL_ONLY = enum.auto()  # it refuses or ignores it
    REAL_LINEAR = enum.auto()  # anything else, such as conjugation


class Behaviour(NamedTuple):
    """How to call an operator."""

    complex_linear: bool = True
    real_domain: bool = False
    real_range: bool = False


_locks: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
_locks_guard = threading.Lock()


def apply(wrapped: Any, behaviour: Behaviour, method: str, vector: np.ndarray) -> np.ndarray:
    """`matvec` or `rmatvec`. The result is real if the vector is."""
    real_in, real_out = behaviour.real_domain, behaviour.real_range
    if method == "rmatvec":
        real_in, real_out = real_out, real_in
    result = _call(wrapped, method, vector.real if real_in else vector)
    return result.real if real_out or vector.dtype.kind != "c" else result


def _call(wrapped: Any, method: str, vector: np.ndarray) -> np.ndarray:
    """One thread at a time, on copies: an operator may work in place, or in a scratch array."""
    with _locks_guard:
        lock = _locks.setdefault(id(wrapped), threading.RLock())
    with lock:
        return np.array(getattr(wrapped, method)(np.array(vector))).reshape(-1)


def random_vector(rng: np.random.Generator, size: int, dtype: np.dtype) -> np.ndarray:
    """Gaussian entries of a real or complex type."""
    real, imaginary = rng.standard_normal((2, size))
    return (real + 1j * imaginary if dtype.kind == "c" else real).astype(dtype)


def classify(image: np.ndarray, turned: np.ndarray) -> Response:
    """The response of a function with f(x) = `image` and f(ix) = `turned`, for a real x."""
    small = NEGLIGIBLE * _norm(image)
    if not _norm(turned - 1j * image) > small:
        return Response.LINEAR
    return Response.REAL_ONLY if _norm(turned) <= small else Response.REAL_LINEAR


def examine(wrapped: Any) -> tuple[np.dtype, Behaviour]:
    """The type of an operator's entries, and how to call it."""
    declared = _inputs.floating_dtype(np.empty(0, getattr(wrapped, "dtype", None)))
    forward, complex_image = _examine_side(wrapped, "matvec", wrapped.shape[1], declared)
    try:
        backward, complex_pull = _examine_side(wrapped, "rmatvec", wrapped.shape[0], declared)
    except NotImplementedError as error:
        raise TypeError("A has no adjoint. Give the LinearOperator an rmatvec.") from error
    needs_complex = complex_image or complex_pull or Response.REAL_LINEAR in (forward, backward)
    if declared.kind != "c" and not needs_complex and getattr(wrapped, "clinear", True):
        return declared, Behaviour()  # a real matrix, which is only ever given real vectors
    return complex_dtype(declared), Behaviour(
        complex_linear=forward is backward is Response.LINEAR,
        real_domain=forward is Response.REAL_ONLY,
        real_range=backward is Response.REAL_ONLY,
    )


def _examine_side(wrapped: Any, method: str, size: int, dtype: np.dtype) -> tuple[Response, bool]:
    """One product's response, and whether it makes complex values of real ones."""
    x = random_vector(np.random.default_rng(0), size, real_dtype(dtype))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            turned = _call(wrapped, method, 1j * x)
        except Exception:  # compiled code refuses a type with errors of its own
            turned = None
        image = _call(wrapped, method, x if turned is None else x.astype(dtype))
    rounding = 100 * np.finfo(_inputs.floating_dtype(image)).eps
    is_complex = bool(_norm(image.imag) > rounding * _norm(image))
    if turned is None:
        return Response.REAL_ONLY, is_complex
    response = classify(image, turned)
    # Real code that loses some imaginary parts on the way, with a warning, is still a real matrix.
    lossy = any(issubclass(w.category, np.exceptions.ComplexWarning) for w in caught)
    if lossy and dtype.kind != "c" and not is_complex and not turned.real.any():
        return Response.REAL_ONLY, False
    return response, is_complex


def require_adjoint(wrapped: Any, dtype: np.dtype, behaviour: Behaviour) -> None:
    """Refuse an `rmatvec` for which Re⟨y, Ax⟩ and Re⟨Aᴴy, x⟩ differ by more than rounding."""
    rng = np.random.default_rng(1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", np.exceptions.ComplexWarning)
        x, images, forward_noise = _sample(wrapped, behaviour, "matvec", dtype, rng)
        y, pulled, backward_noise = _sample(wrapped, behaviour, "rmatvec", dtype, rng)
    if not (np.isfinite(images).all() and np.isfinite(pulled).all()):
        raise ValueError("A returns NaN or infinity for a finite vector. It must be finite.")
    left, right = (y.conj() @ images.T).real, (pulled.conj() @ x.T).real
    tolerance = np.clip(ROUNDING_FACTOR * max(forward_noise, backward_noise), *ADJOINT_LIMITS)
    if _norm(left - right) <= tolerance * _norm(left):
        return
    factor = np.vdot(left, right) / np.vdot(left, left) if left.any() else 0
    if factor and _norm(factor * left - right) <= tolerance * _norm(right):
        raise ValueError(
            f"A's rmatvec is {factor:.6g} times the adjoint of its matvec, as an inverse "
            f"transform may be. Multiply its result by {1 / factor:.6g}."
        )
    raise ValueError(
        "A's rmatvec is not the adjoint of its matvec: ⟨y, Ax⟩ and ⟨Aᴴy, x⟩ differ by "
        f"{_norm(left - right) / max(_norm(left), _norm(right)):.2g} of their size. Give the "
        "conjugate transpose, not an inverse, or let FunctionOperator derive it."
    )


def _sample(
    wrapped: Any, behaviour: Behaviour, method: str, dtype: np.dtype, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """Three vectors and their products, as rows; and the products' relative rounding error."""
    size = wrapped.shape[method == "matvec"]
    first, second = (random_vector(rng, size, dtype) for _ in range(2))
    vectors = np.stack([first, second, first + second])
    wide = np.promote_types(dtype, np.float64)
    images = np.stack([apply(wrapped, behaviour, method, v) for v in vectors]).astype(wide)
    with np.errstate(invalid="ignore"):
        noise = _norm(images[0] + images[1] - images[2]) / (_norm(images[2]) or 1)
    return vectors.astype(wide), images, noise


def _norm(array: np.ndarray) -> float:
    return float(np.linalg.norm(array.astype(np.promote_types(array.dtype, np.float64))))
