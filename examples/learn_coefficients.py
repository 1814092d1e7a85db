"""Learn the two coefficients of wavelets plus total variation, by gradients through `solve`.

Pictures are measured by 35% of a randomly signed DCT, with noise. The coefficients are learned on
one picture, and tried on another.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pywt.data

import l1jax
from l1jax.operators import Diagonal, PartialDCT, Wavelet
from l1jax.penalties import L1, TotalVariation

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a tiny size")
parser.add_argument("--output", default="learn_coefficients.png")
args = parser.parse_args()
side, steps = (32, 2) if args.quick else (64, 25)
shape, rng = (side, side), np.random.default_rng(0)

rows = rng.permutation(side**2)[: round(0.35 * side**2)]
A = PartialDCT(shape, rows) @ Diagonal(rng.choice([-1.0, 1.0], side**2))
W = Wavelet(shape, "db2", level=2)


def measured(image):
    x = image.reshape(side, 512 // side, side, -1).mean((1, 3)).ravel() / 255
    return A @ x + 0.03 * rng.standard_normal(len(rows)), x


def recover(logarithms, b):
    wavelets, variation = jnp.exp(logarithms)
    penalty = wavelets * L1() @ W + variation * TotalVariation(shape)
    return l1jax.solve(l1jax.Lasso(A, b, 1.0, penalty=penalty, bounds=(0, 1))).x


def psnr(logarithms, b, x):
    return -10 * jnp.log10(jnp.mean((recover(logarithms, b) - x) ** 2))


training, test = measured(pywt.data.aero()), measured(pywt.data.camera())
first = logarithms = jnp.log(jnp.array([0.05, 0.05]))
optimizer = optax.adam(optax.cosine_decay_schedule(0.4, steps), b1=0.5, b2=0.8)
state, values = optimizer.init(logarithms), []
for _ in range(steps):
    value, gradient = jax.value_and_grad(psnr)(logarithms, *training)
    change, state = optimizer.update(-gradient, state)
    logarithms += change
    values.append(value)

figure, (curve, *panels) = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
curve.plot(values)
curve.set(xlabel="step", ylabel="PSNR on the training picture, dB")
for ax, (name, found) in zip(
    panels, {"first guess": first, "learned": logarithms}.items(), strict=True
):
    gain = float(psnr(found, *test))
    print(f"{name}: coefficients {np.exp(found).round(4)}, {gain:.1f} dB on the other picture")
    ax.imshow(recover(found, test[0]).reshape(shape), cmap="gray", vmin=0, vmax=1)
    ax.set(title=f"{name}, {gain:.1f} dB", xticks=[], yticks=[])
figure.savefig(args.output, dpi=90)
print(f"saved {args.output}")
