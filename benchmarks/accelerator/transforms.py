"""The rows' transforms without l1jax: in JAX for the baselines, and in NumPy for the judges."""

from typing import Any, NamedTuple

import jax.scipy.fft
import numpy as np
import scipy.fft


class Cosines(NamedTuple):
    """Some entries of the DCT of a signal whose signs are flipped. On the host, of a batch too."""

    rows: Any
    signs: Any

    def forward(self, x: Any) -> Any:
        spectrum = self._transform("dctn", self.signs * x)
        return spectrum.reshape(*x.shape[: -self.signs.ndim], -1)[..., self.rows]

    def adjoint(self, y: Any) -> Any:
        spectrum = y.__array_namespace__().zeros((*y.shape[:-1], self.signs.size), y.dtype)
        if isinstance(y, np.ndarray):
            spectrum[..., self.rows] = y
        else:
            spectrum = spectrum.at[self.rows].set(y, unique_indices=True, indices_are_sorted=True)
        spectrum = spectrum.reshape(*y.shape[:-1], *self.signs.shape)
        return self.signs * self._transform("idctn", spectrum)

    def _transform(self, name: str, x: Any) -> Any:
        if isinstance(x, np.ndarray):
            axes = range(-self.signs.ndim, 0)
            return getattr(scipy.fft, name)(x, axes=axes, norm="ortho", workers=-1)
        return getattr(jax.scipy.fft, name)(x, norm="ortho")


def haar(image: Any, level: int) -> Any:
    """The Haar coefficients over the last two axes, laid out as PyWavelets does."""
    if not level:
        return image
    corners = (image[..., i::2, j::2] for i in (0, 1) for j in (0, 1))
    low, across, down, both = _butterfly(*corners)
    return image.__array_namespace__().block([[haar(low, level - 1), across], [down, both]])


def inverse_haar(table: Any, level: int) -> Any:
    if not level:
        return table
    xp = table.__array_namespace__()
    low, *details = (part for half in xp.split(table, 2, -2) for part in xp.split(half, 2, -1))
    a, b, c, d = _butterfly(inverse_haar(low, level - 1), *details)
    return xp.stack([xp.stack([a, b], -1), xp.stack([c, d], -1)], -3).reshape(table.shape)


def _butterfly(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, ...]:
    return (a + b + c + d) / 2, (a - b + c - d) / 2, (a + b - c - d) / 2, (a - b - c + d) / 2
