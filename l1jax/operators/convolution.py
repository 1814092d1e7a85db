"""Convolution with a fixed kernel."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._numerics import is_complex
from l1jax._pytree import static
from l1jax.operators.base import Operator


class Convolution(Operator):
    """Convolution of a signal of length `n`, or an image of shape `n`, with `kernel`, by FFT.

    `mode` is "full", "same" or "valid", with zeros outside the signal as in
    `scipy.signal.convolve`, or "circular", which wraps around with `kernel[0]` at lag zero.
    A kernel with one more axis than the signal is a stack.
    """

    kernel: Array
    signal_shape: tuple[int, ...] = static()
    mode: str = static()

    def __init__(self, kernel: Any, n: int | tuple[int, ...], mode: str = "same") -> None:
        shape = _inputs.signal_shape(n)
        self._set(
            kernel=_inputs.finite_array(kernel, "kernel"),
            signal_shape=shape,
            mode=_inputs.choice(mode, "mode", ("same", "full", "valid", "circular")),
        )
        if self.kernel.ndim - len(shape) not in (0, 1) or self.kernel.size == 0:
            raise ValueError(
                f"kernel has shape {self.kernel.shape}, but needs as many axes as the signal, "
                f"of shape {shape}, and at least one entry."
            )
        if mode in ("valid", "circular") and any(taps > side for side, taps in self._sides()):
            raise ValueError(
                f"kernel has shape {self.kernel.shape}, larger than the signal's {shape}. "
                f'Shorten it, or use mode="same" or "full".'
            )

    def _sides(self) -> list[tuple[int, int]]:
        """The signal's and the kernel's length along each axis."""
        taps = self.kernel.shape[-len(self.signal_shape) :]
        return list(zip(self.signal_shape, taps, strict=True))

    def _window(self) -> tuple[slice, ...]:
        """The part of the periodic convolution that is the output."""
        return tuple(
            {
                "circular": slice(0, side),
                "full": slice(0, side + taps - 1),
                "same": slice((taps - 1) // 2, (taps - 1) // 2 + side),
                "valid": slice(taps - 1, side),
            }[self.mode]
            for side, taps in self._sides()
        )

    def _period(self) -> tuple[int, ...]:
        if self.mode == "circular":
            return self.signal_shape
        return tuple(_fast_length(side + taps - 1) for side, taps in self._sides())

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(w.stop - w.start for w in self._window()), math.prod(self.signal_shape)

    @property
    def dtype(self) -> np.dtype:
        return self.kernel.dtype

    def _spectrum(self, signal: Array) -> Array:
        transform = jnp.fft.fftn if is_complex(self) else jnp.fft.rfftn
        return transform(signal, self._period(), range(signal.ndim))

    def _signal(self, spectrum: Array) -> Array:
        transform = jnp.fft.ifftn if is_complex(self) else jnp.fft.irfftn
        return transform(spectrum, self._period(), range(spectrum.ndim))

    def _forward(self, x: Array) -> Array:
        spectrum = self._spectrum(x.reshape(self.signal_shape)) * self._spectrum(self.kernel)
        return self._signal(spectrum)[self._window()].reshape(-1)

    def _adjoint(self, y: Array) -> Array:
        window = self._window()
        padded = jnp.pad(
            y.reshape([w.stop - w.start for w in window]), [(w.start, 0) for w in window]
        )
        signal = self._signal(self._spectrum(padded) * self._spectrum(self.kernel).conj())
        return signal[tuple(map(slice, self.signal_shape))].reshape(-1)

    def _exact_norm(self) -> Array | None:
        return jnp.abs(self._spectrum(self.kernel)).max() if self.mode == "circular" else None

    def _data(self) -> list[Any]:
        return [self.kernel]

    def _leaf_ndims(self) -> list[int]:
        return [len(self.signal_shape)]


def _fast_length(least: int) -> int:
    """The smallest of a few lengths with small prime factors that is at least `least`."""
    return min(odd << (-(-least // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15))
