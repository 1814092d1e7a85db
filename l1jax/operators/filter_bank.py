"""Two-channel filter banks: reading one, and one periodic level of it along one axis.

`filters` holds the low-pass and the high-pass taps, as correlated with the signal: coefficient i
of a band takes tap t from sample 2i + t + 1 − taps/2, as in PyWavelets.
"""

import functools
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax import _inputs
from l1jax._linalg.arithmetic import real_dtype
from l1jax._linalg.products import einsum
from l1jax.operators.shifts import along, total, window, wrap

# Up to this side, a level is one matrix product: more arithmetic, but fewer passes to compile
# and to launch.
DENSE_SIDE = 64
# An axis may hold colours if it has at most this many entries, and another is this many times as
# long.
CHANNELS = 4


def read_bank(wavelet: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """A wavelet's filters, and those whose adjoint undoes them. None if they are their own."""
    pywt = _inputs.import_extra("pywt", "wavelets")
    bank = pywt.Wavelet(wavelet) if isinstance(wavelet, str) else wavelet
    filters, duals = _taps(bank)
    if _are_dual(filters, filters):
        return filters, None
    if not _are_dual(filters, duals):
        raise ValueError(
            f"wavelet {bank.name!r} is not orthogonal or biorthogonal: it does not reconstruct "
            "exactly. Choose a haar, db, sym, coif, bior or rbio wavelet."
        )
    return filters, duals


def _taps(bank: Any) -> tuple[np.ndarray, np.ndarray]:
    return np.array([bank.dec_lo, bank.dec_hi])[:, ::-1], np.array([bank.rec_lo, bank.rec_hi])


def filters_in_precision(filters: Array, precision: Any, divisor: float = 1.0) -> Array:
    """Filters, which are a bank's over `divisor`, in another precision.

    Taps that were rounded to single precision reconstruct only to that precision. So where they
    are those of a named wavelet, they get their lost digits back.
    """
    converted = jnp.asarray(filters, real_dtype(precision))
    if converted.dtype.itemsize <= filters.dtype.itemsize:
        return converted
    exact = _named_filters(filters.shape[-1]) / divisor
    rounded, traced = exact.astype(filters.dtype), _inputs.is_traced(filters)
    xp: Any = jnp if traced else np
    same = xp.all(
        xp.asarray(filters)[..., None, :, :] == rounded[(None,) * (filters.ndim - 2)], (-2, -1)
    )
    if not traced and not same.any(-1).all():
        warnings.warn(
            "wavelet has filters of its own that were rounded to single precision, as they are "
            "before 64-bit mode is on, so a tol under about 1e-6 may be out of reach. Turn 64-bit "
            "mode on first, and then build the operator.",
            stacklevel=2,
        )
    if not len(exact):
        return converted
    lost = xp.asarray(exact - rounded)[xp.argmax(same, -1)]
    return converted + xp.where(same.any(-1)[..., None, None], lost, 0.0)


@functools.cache
def _named_filters(taps: int) -> np.ndarray:
    """The filters and duals of PyWavelets' families that have this length."""
    try:
        pywt = _inputs.import_extra("pywt", "wavelets")
    except ImportError:  # a saved network works without it
        return np.empty((0, 2, taps))
    banks = [
        bank for bank in map(pywt.Wavelet, pywt.wavelist(kind="discrete")) if bank.dec_len == taps
    ]
    return np.reshape([_taps(bank) for bank in banks], (-1, 2, taps))


def _are_dual(filters: np.ndarray, duals: np.ndarray) -> bool:
    """Whether each filter is orthogonal to all even shifts of both duals, but for its own."""
    taps = filters.shape[1]
    overlaps = np.array([[np.correlate(f, d, "full")[1::2] for d in duals] for f in filters])
    overlaps[:, :, taps // 2 - 1] -= np.eye(2)
    return bool(np.abs(overlaps).max() <= 1e-9)


def deepest_level(side: int, taps: int) -> int:
    """The last level at which the filter still fits in the signal; at least 1."""
    return max(1, (side // (taps - 1)).bit_length() - 1)


def read_axes(axes: Any, shape: tuple[int, ...], taps: int, level: int | None) -> tuple[int, ...]:
    """The axes to transform. By default all but those that look like colours or coils.

    Such an axis would keep the default level low. A given level includes it if it is long enough.
    """

    def is_left_alone(side: int) -> bool:
        few = side <= CHANNELS or deepest_level(side, taps) == 1
        short = few and CHANNELS * side <= max(shape)
        return side == 1 or (short and (level is None or side < 2**level))

    chosen = tuple(axis for axis, side in enumerate(shape) if not is_left_alone(side))
    return chosen if axes is None and chosen else _inputs.axes(axes, shape)


def split(filters: Array, signal: Array, axis: int) -> Array:
    """The low-pass coefficients and then the high-pass ones, in place of an axis of even length."""
    side, taps = signal.shape[axis], filters.shape[1]
    if side <= DENSE_SIDE:
        return _multiply(_level_matrix(filters, side), signal, axis)
    padded = wrap(signal, axis, taps // 2 - 1, taps // 2 - 1)
    # With even and odd samples apart, every slice is contiguous.
    pairs = padded.reshape(_with_axis(signal.shape, axis, -1, 2))
    phases = lax.optimization_barrier(jnp.swapaxes(pairs, axis, axis + 1))
    bands = total(
        along(filters[:, tap], axis, phases.ndim)
        * window(window(phases, axis, tap % 2, 1), axis + 1, tap // 2, side // 2)
        for tap in range(taps)
    )
    return bands.reshape(signal.shape)


def merge(filters: Array, coefficients: Array, axis: int) -> Array:
    """The adjoint of `split`."""
    shape, reach = coefficients.shape, filters.shape[1] // 2 - 1
    side = shape[axis]
    if side <= DENSE_SIDE:
        return _multiply(_level_matrix(filters, side).T, coefficients, axis)
    # Sample 2j + p − reach takes tap 2s + p from coefficient j − s of each band.
    bands = coefficients.reshape(_with_axis(shape, axis, 2, side // 2))
    margin, skipped = (reach + 1) // 2, reach % 2
    padded = lax.optimization_barrier(wrap(bands, axis + 1, margin, margin))
    phases = total(
        along(filters[band, 2 * shift : 2 * shift + 2], axis, padded.ndim)
        * window(window(padded, axis, band, 1), axis + 1, reach - shift, side // 2 + skipped)
        for band in range(2)
        for shift in range(reach + 1)
    )
    samples = jnp.swapaxes(phases, axis, axis + 1).reshape(_with_axis(shape, axis, -1))
    return window(samples, axis, skipped, side)


def _with_axis(shape: tuple[int, ...], axis: int, *sides: int) -> tuple[int, ...]:
    return (*shape[:axis], *sides, *shape[axis + 1 :])


def _level_matrix(filters: Array, side: int) -> Array:
    taps = filters.shape[1]
    periodic = jnp.pad(filters, ((0, 0), (0, -taps % side))).reshape(2, -1, side).sum(1)
    tap = (np.arange(side) - np.arange(0, side, 2)[:, None] + taps // 2 - 1) % side
    return periodic.reshape(-1)[np.concatenate([tap, tap + side])]


def _multiply(matrix: Array, signal: Array, axis: int) -> Array:
    axes = "abcdefghijklmnopqrstuvwxy"[: signal.ndim]
    return einsum(f"z{axes[axis]},{axes}->{axes.replace(axes[axis], 'z')}", matrix, signal)
