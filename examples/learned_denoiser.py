"""Train a small convolutional denoiser inside unrolled FISTA, and race the wavelet lasso.

Blocks of 32×32 pixels are measured by a quarter of a randomly signed DCT. The network learns from
two photographs, and is tested on two others. It needs Equinox.
"""

import argparse
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pywt.data
from matplotlib import cbook

import l1jax
from l1jax import learned, operators, solvers

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a few steps, to check that it runs")
parser.add_argument("--output", default="learned_denoiser.png")
args = parser.parse_args()
SIDE, NOISE, CHANNELS = 32, 0.01, 16
layers, steps, tested, lams = (2, 2, 64, 1) if args.quick else (8, 700, 512, 6)
rng = np.random.default_rng(0)

# The mean is measured too, as cameras of this kind do.
transform = operators.PartialDCT((SIDE, SIDE), rng.permutation(SIDE**2)[: SIDE**2 // 4 - 1])
rows = np.asarray(transform.to_dense()) * rng.choice([-1, 1], SIDE**2)
matrix = np.linalg.qr(np.vstack([np.ones(SIDE**2), rows]).T)[0].T.astype(np.float32)
A = operators.Dense(matrix, orthonormal_rows=True)


def measured(blocks):
    x = np.float32(blocks).reshape(len(blocks), -1) / 255
    return x @ matrix.T + NOISE * rng.standard_normal((len(x), len(matrix)), np.float32), x


def random_blocks(image, count):
    windows = np.lib.stride_tricks.sliding_window_view(image, (SIDE, SIDE))
    return windows[tuple(rng.integers(0, len(windows), (2, count)))]


def tiles(image):
    return image.reshape(tested // SIDE, SIDE, -1, SIDE).swapaxes(1, 2).reshape(-1, SIDE, SIDE)


def untiled(x):
    return np.reshape(x, (tested // SIDE, -1, SIDE, SIDE)).swapaxes(1, 2).reshape(tested, tested)


def psnr(estimate, x):
    return -10 * np.log10(np.mean((np.asarray(estimate) - x) ** 2))


class Filter(eqx.Module):
    """A 3×3 convolution as nine matrix products, which a CPU differentiates three times as fast."""

    weight: jax.Array

    def __init__(self, inputs, outputs, key):
        # The last one starts at zero, and the denoiser as the identity.
        self.weight = (
            (outputs > 1) * jax.random.normal(key, (9, inputs, outputs)) / (9 * inputs) ** 0.5
        )

    def __call__(self, image):
        width = SIDE + 2
        pixels = jnp.pad(image, ((1, 2), (1, 1), (0, 0))).reshape(-1, image.shape[-1])
        starts = [row * width + column for row in range(3) for column in range(3)]
        total = sum(
            pixels[s : s + SIDE * width] @ w for s, w in zip(starts, self.weight, strict=True)
        )
        return total.reshape(SIDE, width, -1)[:, :SIDE]


class Denoiser(eqx.Module):
    """Subtracts a learned share of the image. Without biases, it ignores the image's contrast."""

    filters: list

    def __init__(self, key):
        widths = (1, CHANNELS, CHANNELS, 1)
        self.filters = list(map(Filter, widths, widths[1:], jax.random.split(key, 3)))

    def __call__(self, v, threshold):
        image = (v - v.mean()).reshape(SIDE, SIDE, 1)
        for layer in self.filters[:-1]:
            image = jax.nn.relu(layer(image))
        return v - threshold * self.filters[-1](image).ravel()


images = pywt.data.ascent(), pywt.data.aero()
turned = [np.rot90(image, turn) for image in images for turn in range(4)]
data = measured(np.concatenate([random_blocks(image, 1000) for image in turned]))
problem = l1jax.Lasso(A, data[0][0], lam=0.5)
solver = solvers.PlugAndPlay(solvers.FISTA(), Denoiser(jax.random.key(0)))
net, _ = learned.train(
    learned.Unrolled(problem, solver, layers),
    data,
    key=jax.random.key(1),
    steps=steps,
    batch_size=8,
)
print(net)

weights = np.ones((SIDE, SIDE))
weights[:4, :4] = 0  # the coarsest coefficients are not sparse


def wavelet_lasso(b, family, lam):
    wavelet = operators.Wavelet((SIDE, SIDE), family, level=3)
    sensing = operators.Dense((A @ wavelet.H).to_dense(), orthonormal_rows=True)
    problem = l1jax.Lasso(sensing, b, lam, weights=weights.ravel())
    solution = l1jax.unroll(problem, solvers.FISTA(restart=True), 400, record=lambda *_: None)
    return (wavelet.H @ solution.x.T).T


portrait = plt.imread(cbook.get_sample_data("grace_hopper.jpg")).mean(-1)
figure, panels = plt.subplots(2, 3, figsize=(9, 6.4), layout="constrained")
for name, image, axes in zip(
    ("camera", "portrait"), (pywt.data.camera(), portrait), panels, strict=True
):
    b, x = measured(tiles(image[:tested, :tested]))
    settings = itertools.product(("haar", "db2"), np.geomspace(0.005, 0.15, lams))
    candidates = [wavelet_lasso(b, *setting) for setting in settings]
    results = {"wavelet lasso": max(candidates, key=lambda v: psnr(v, x)), "network": net(b)}
    titles = [f"{label} {psnr(estimate, x):.1f} dB" for label, estimate in results.items()]
    print(f"{name}: {', '.join(titles)}")
    for ax, title, estimate in zip(axes, (name, *titles), (x, *results.values()), strict=True):
        ax.imshow(untiled(estimate), cmap="gray", vmin=0, vmax=1)
        ax.set(title=title, xticks=[], yticks=[])
figure.savefig(args.output, dpi=90)
print(f"saved {args.output}")
