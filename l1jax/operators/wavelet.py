"""Orthogonal wavelet transforms with periodic boundaries."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax import _inputs
from l1jax._numerics import einsum
from l1jax._pytree import leaf, static
from l1jax.operators.base import Frame, Operator


class Wavelet(Operator):
    """The orthogonal wavelet transform of a signal of length `n`, or of an image of shape `n`.

    `W @ signal` gives the coefficients and `W.H @ coefficients` the signal, both flattened, so a
    signal that is sparse in wavelets is measured by `A @ W.H`. The coefficients are those of
    `pywt.coeffs_to_array(pywt.wavedecn(signal, wavelet, "periodization", level))`.

    `wavelet` names one of PyWavelets' orthogonal families (extra `wavelets`). Each side must be
    a multiple of 2**level; `level` defaults to the deepest that the sides and the filter allow.
    """

    filters: Array = leaf(2)  # low-pass and high-pass taps, as correlated with the signal
    signal_shape: tuple[int, ...] = static()
    level: int = static()

    def __init__(
        self, n: int | tuple[int, ...], wavelet: Any = "db4", level: int | None = None
    ) -> None:
        pywt = _inputs.import_extra("pywt", "wavelets")
        shape = _inputs.signal_shape(n)
        bank = pywt.Wavelet(wavelet) if isinstance(wavelet, str) else wavelet
        filters = np.array([bank.dec_lo, bank.dec_hi])[:, ::-1]
        taps = filters.shape[1]
        overlaps = np.correlate(filters[0], filters[0], "full")[taps - 1 :: 2]
        if np.abs(overlaps - np.eye(1, overlaps.size)).max() > 1e-9:
            raise ValueError(
                f"wavelet {bank.name!r} is not orthogonal. Choose a haar, db, sym or coif wavelet."
            )
        if level is None:
            halvings = min((side & -side).bit_length() - 1 for side in shape)
            level = max(1, min(halvings, pywt.dwt_max_level(min(shape), taps)))
        level = _inputs.count(level, "level")
        if any(side % 2**level for side in shape):
            raise ValueError(
                f"n is {n}, but an orthogonal transform of level {level} needs multiples of "
                f"{2**level}. Pad or crop the signal, or lower the level."
            )
        self._set(filters=_inputs.finite_array(filters, "wavelet"), signal_shape=shape, level=level)

    @property
    def shape(self) -> tuple[int, int]:
        size = math.prod(self.signal_shape)
        return size, size

    @property
    def dtype(self) -> np.dtype:
        return self.filters.dtype

    @property
    def _rows(self) -> Frame:
        return Frame.ORTHONORMAL

    def _forward(self, x: Array) -> Array:
        return self._analyse(x.reshape(self.signal_shape), self.level).reshape(-1)

    def _adjoint(self, y: Array) -> Array:
        return self._synthesise(y.reshape(self.signal_shape), self.level).reshape(-1)

    def _analyse(self, block: Array, levels: int) -> Array:
        taps = self.filters.shape[1]
        for _ in range(block.ndim):  # filter along the first axis, which then becomes the last
            length = block.shape[0]
            windows = (np.arange(0, length, 2) + np.arange(taps)[:, None] + 1 - taps // 2) % length
            bands = einsum("bt,ti...->bi...", self.filters, block[windows])
            block = jnp.moveaxis(bands.reshape(block.shape), 0, -1)
        if levels == 1:
            return block
        return _with_corner(block, self._analyse(_corner(block), levels - 1))

    def _synthesise(self, block: Array, levels: int) -> Array:
        if levels > 1:
            block = _with_corner(block, self._synthesise(_corner(block), levels - 1))
        taps = self.filters.shape[1]
        # Sample 2i + p takes tap p + 2s + taps/2 − 1 from coefficient i − s of each band.
        shifts = np.arange(-(taps // 4), taps // 4 + 1)
        tap = np.arange(2)[:, None] + 2 * shifts + taps // 2 - 1
        phases = jnp.where((tap >= 0) & (tap < taps), self.filters[:, tap % taps], 0)
        for _ in range(block.ndim):
            half = block.shape[0] // 2
            windows = (np.arange(half) - shifts[:, None]) % half
            samples = einsum(
                "bps,bsi...->ip...", phases, block[np.stack([windows, windows + half])]
            )
            block = jnp.moveaxis(samples.reshape(block.shape), 0, -1)
        return block


def _corner(block: Array) -> Array:
    """The low-pass part of one level's coefficients."""
    return block[tuple(slice(side // 2) for side in block.shape)]


def _with_corner(block: Array, corner: Array) -> Array:
    return lax.dynamic_update_slice(block, corner, (0,) * block.ndim)
