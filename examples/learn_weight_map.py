"""Train a small network that predicts a map of total-variation weights, through `solve`.

It learns from patches of two photographs, and is tested on two others, beside the best single lam.
"""

import argparse
import itertools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pywt.data
from matplotlib import cbook

import l1jax
from l1jax.operators import Identity
from l1jax.penalties import TotalVariation

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a few steps, to check that it runs")
parser.add_argument("--output", default="learn_weight_map.png")
args = parser.parse_args()
SIDE, NOISE, BATCH, CHANNELS = 32, 0.1, 8, 12
steps, tested = (3, 64) if args.quick else (500, 256)
rng = np.random.default_rng(0)


def halved(image):
    return np.float32(image[:512, :512].reshape(256, 2, 256, 2).mean((1, 3)) / 255)


def noisy(images):
    return images + NOISE * rng.standard_normal(images.shape, np.float32)


def weight_maps(filters, b):
    """Three 3×3 convolutions, ever wider apart. Without biases, they ignore the brightness."""
    features = (b - b.mean((1, 2), keepdims=True))[..., None] / NOISE
    for spacing, bank in zip((1, 2, 3), filters["banks"], strict=True):
        padded = jnp.pad(
            features, [(0, 0), (spacing, spacing), (spacing, spacing), (0, 0)], "reflect"
        )
        shifts = [
            padded[:, i : i + b.shape[1], j : j + b.shape[2]]
            for i in (0, spacing, 2 * spacing)
            for j in (0, spacing, 2 * spacing)
        ]
        features = jnp.abs(jnp.concatenate(shifts, -1) @ bank)
    return NOISE * jax.nn.softplus(filters["offset"] + features @ filters["mix"])


def denoise(b, weights):
    shape = b.shape[1:]
    problem = l1jax.Lasso(Identity(shape), b, 1.0, penalty=TotalVariation(shape), weights=weights)
    return l1jax.solve_batch(problem).x.reshape(b.shape)


widths = (1, CHANNELS, CHANNELS, CHANNELS)
banks = [
    rng.standard_normal((9 * m, n), np.float32) / (9 * m) ** 0.5
    for m, n in itertools.pairwise(widths)
]
banks[0] -= banks[0].mean(0)
filters = {"banks": banks, "mix": np.zeros(CHANNELS, np.float32), "offset": np.float32(0.1)}
optimizer = optax.adam(optax.cosine_decay_schedule(1e-2, steps))


@jax.jit
def update(filters, state, b, x):
    gradient = jax.grad(lambda f: jnp.mean((denoise(b, weight_maps(f, b)) - x) ** 2))(filters)
    change, state = optimizer.update(gradient, state)
    return optax.apply_updates(filters, change), state


pictures = np.stack(
    [np.rot90(halved(p), k) for p in (pywt.data.ascent(), pywt.data.aero()) for k in range(4)]
)
windows = np.lib.stride_tricks.sliding_window_view(pictures, (SIDE, SIDE), (1, 2))
state = optimizer.init(filters)
for _ in range(steps):
    x = windows[tuple(rng.integers(0, windows.shape[:3], (BATCH, 3)).T)]
    filters, state = update(filters, state, noisy(x), x)

portrait = plt.imread(cbook.get_sample_data("grace_hopper.jpg")).mean(-1)
x = np.stack([halved(p)[:tested, :tested] for p in (pywt.data.camera(), portrait)])
b = noisy(x)
maps = weight_maps(filters, b)
learned = np.asarray(denoise(b, maps))
# The single lam is chosen for each test picture, with its truth in hand.
singles = np.stack([denoise(b, jnp.full(b.shape, lam)) for lam in np.geomspace(0.05, 0.12, 9)])


def psnr(estimate, truth):
    return -10 * np.log10(np.mean((estimate - truth) ** 2, (-2, -1)))


figure, panels = plt.subplots(2, 4, figsize=(11, 5.8), layout="constrained")
for k, (name, axes) in enumerate(zip(("camera", "portrait"), panels, strict=True)):
    single = singles[psnr(singles[:, k], x[k]).argmax(), k]
    shown = {"noisy": b[k], "best single lam": single, "learned map": learned[k]}
    titles = [f"{label} {psnr(image, x[k]):.2f} dB" for label, image in shown.items()]
    print(f"{name}: {', '.join(titles)}")
    for ax, title, image in zip(axes, titles, shown.values(), strict=False):
        ax.imshow(image, cmap="gray", vmin=0, vmax=1)
        ax.set(title=title, xticks=[], yticks=[])
    figure.colorbar(axes[3].imshow(maps[k]))
    axes[3].set(title="its weights", xticks=[], yticks=[])
figure.savefig(args.output, dpi=90)
print(f"saved {args.output}")
