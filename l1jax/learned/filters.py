"""A network for pictures, which learns small filters."""

import functools
import itertools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import Array, lax

from l1jax import _inputs
from l1jax._linalg.arithmetic import clip_modulus, divide, real_dtype
from l1jax._linalg.products import matmul
from l1jax._promotion import promoting
from l1jax._pytree import leaf, static
from l1jax.learned.inputs import Images, read_operator
from l1jax.learned.maps import product_dtype
from l1jax.learned.network import MatrixNetwork
from l1jax.learned.thresholding import root_mean_square
from l1jax.operators import Operator

# An axis of at most this length holds channels, such as colours.
MOST_CHANNELS = 4
# Before training: the first and the last layer's thresholds, over the typical filter response.
THRESHOLDS = 1.0, 0.2
# The momentum before training, and how far a change of 1 in its parameter moves it.
MOMENTUM, MOMENTUM_UNIT = 0.5, 0.3
# How far a change of 1 in a parameter moves an entry of a filter, whose length is 1. More lets the
# filters fit the training pictures, at the cost of other pictures.
FILTER_UNIT = 0.1


class FilterNet(MatrixNetwork):
    """The network for pictures: FISTA, with a denoiser of learned filters in each layer.

        v = z + γₖ·Aᴴ(b − Az)/‖A‖²
        x⁺ = v − Σⱼ gₖⱼ·Kₖⱼᵀ clip(Kₖⱼ v, θₖⱼ·σ)
        z⁺ = x⁺ + μₖ·(x⁺ − x)

    It starts from the zero-filled picture, Aᴴb/‖A‖². Each K is a convolution, and σ is the typical
    size of their outputs. Untrained, the filters are the cosines of a small DCT, and a layer soft
    thresholds every patch in that basis. It learns K, θ, g, γ and μ for each layer.

    No parameter depends on A or on the picture's size, and its output scales with b.

    Args:
        A: any operator or matrix that acts on the picture itself, and not on its wavelet
            coefficients. An axis of up to four entries holds channels, such as colours.
        layers: the depth.
        real: whether x is real although A or b is complex.
        width: the side of a filter. It is odd.
        shape: the picture's, if A is a matrix and so does not know it.

    >>> from l1jax.operators import PartialFFT
    >>> net = FilterNet(PartialFFT((8, 8), range(24)), layers=2, real=True)
    >>> net, net(np.zeros((5, 8, 8))).shape
    (<FilterNet: 24×64, 2 layers, 180 parameters>, (5, 8, 8))
    """

    A: Operator
    norm: Array = leaf(0)
    width: int = static()

    @promoting
    def __init__(
        self, A: Any, layers: int = 10, *, real: bool = False, width: int = 3, shape: Any = None
    ) -> None:
        layers, width = _inputs.count(layers, "layers"), _inputs.count(width, "width", least=3)
        if width % 2 == 0:
            raise ValueError(f"width must be odd, so that a filter has a centre, but is {width}.")
        shape = None if shape is None else _inputs.signal_shape(shape, "shape")
        self._set(layers=layers, real=bool(real), width=width, **_fields(read_operator(A), shape))
        count, size = _cosines(width, *_geometry(self._picture)).shape
        shapes = {"filters": (count, size), "log_threshold": (count,), "log_gain": (count,)}
        shapes |= {"log_step": (), "momentum": ()}
        precision = real_dtype(self.A.dtype)
        self._set(parameters={k: jnp.zeros((layers, *v), precision) for k, v in shapes.items()})

    @property
    def shape(self) -> tuple[int, int]:
        return self.A.shape

    @property
    def _picture(self) -> tuple[int, ...]:
        assert self.images.x_shape is not None
        return self.images.x_shape

    @promoting
    def with_operator(self, A: Any) -> Self:
        A = read_operator(A)
        known = Images.of(A, self._picture).x_shape
        net = self._replace(**_fields(A, known))
        if _geometry(net._picture) != _geometry(self._picture):
            raise ValueError(
                f"A acts on pictures of shape {net._picture}, but the filters are for the axes and "
                f"channels of {self._picture}. Train a network for such pictures."
            )
        return net

    def forward(self, b: Array) -> Array:
        return jax.vmap(self._layers, out_axes=1)(b.astype(product_dtype(self.A, b)))

    def _layers(self, b: Array) -> Array:
        A, precision, (axes, channels) = self.A, real_dtype(b.dtype), _geometry(self._picture)
        inverse, taps = divide(1, self.norm).astype(precision), self.width**axes
        cosines = _cosines(self.width, axes, channels).astype(precision)
        patches = functools.partial(_patches, shape=self._picture, width=self.width)

        def back(r: Array) -> Array:
            return self._project(A.H @ (r * inverse)) * inverse

        first = back(b)
        unit = lax.stop_gradient(jnp.max(jnp.abs(first)))  # so that no square overflows
        first, b = first * divide(1, unit), b * divide(1, unit)
        size = root_mean_square(matmul(cosines, patches(first)).ravel())

        def layer(carry: tuple[Array, Array], own: dict[str, Array]) -> tuple[Any, Array]:
            x, z = carry
            v = z + jnp.exp(own["log_step"]) * back(b - A @ z)
            offsets = own["filters"].reshape(-1, channels, taps)
            offsets -= jnp.mean(offsets, -1, keepdims=True)  # a flat picture gives no response
            K = cosines + FILTER_UNIT * offsets.reshape(cosines.shape)
            u = matmul(K, patches(v))
            threshold = own["start"] * size * jnp.exp(own["log_threshold"])[:, None]
            noise = jnp.exp(own["log_gain"])[:, None] * clip_modulus(u, threshold)
            new = v - jax.linear_transpose(patches, v)(matmul(K.T, noise))[0] / taps
            return (new, new + (MOMENTUM + MOMENTUM_UNIT * own["momentum"]) * (new - x)), new

        each = self.parameters | {"start": np.geomspace(*THRESHOLDS, self.layers)}
        return unit * lax.scan(layer, (first, first), _inputs.cast(each, precision))[1]


def _fields(A: Operator, shape: tuple[int, ...] | None) -> dict[str, Any]:
    images = Images.of(A)
    shape = shape or images.x_shape
    if shape is None or math.prod(shape) != A.shape[1] or max(shape) <= MOST_CHANNELS:
        raise ValueError(
            f"FilterNet needs the shape of the picture on which {A!r} acts, with a side over "
            f"{MOST_CHANNELS}, but has {shape}. Give it as shape=, when you build the network."
        )
    return {"A": A, "norm": lax.stop_gradient(A.norm()), "images": images._replace(x_shape=shape)}


def _geometry(shape: tuple[int, ...]) -> tuple[int, int]:
    """The number of axes along which filters slide, and the number of channels."""
    short = [side for side in shape if side <= MOST_CHANNELS]
    return len(shape) - len(short), math.prod(short)


def _cosines(width: int, axes: int, channels: int) -> np.ndarray:
    """The DCT of a patch as rows, without those that are flat in every channel."""
    along, across = (scipy.fft.dct(np.eye(n), axis=0, norm="ortho") for n in (width, channels))
    return np.kron(across, functools.reduce(np.kron, [along] * axes)[1:])


def _patches(x: Array, shape: tuple[int, ...], width: int) -> Array:
    """A column for each pixel. The edges are mirrored, so every entry appears equally often."""
    order = sorted(range(len(shape)), key=lambda axis: shape[axis] > MOST_CHANNELS)
    sides = [side for side in shape if side > MOST_CHANNELS]
    picture = x.reshape(shape).transpose(order).reshape(-1, *sides)
    padded = jnp.pad(picture, [(0, 0)] + [(width // 2,) * 2] * len(sides), "symmetric")
    shifted = [
        lax.slice(padded, (0, *corner), (len(picture), *np.add(corner, sides).tolist()))
        for corner in itertools.product(range(width), repeat=len(sides))
    ]
    return jnp.stack(shifted, 1).reshape(-1, math.prod(sides))
