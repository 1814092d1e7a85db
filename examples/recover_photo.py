"""Recover a 256×256 photograph from 30% of its randomly signed DCT coefficients.

A photograph is compressible, not sparse, so the gap closes slowly. The picture stops improving
long before it does, which is why the tolerance is loose.
"""

import argparse
import time

import matplotlib.pyplot as plt
import numpy as np
import pywt

import l1jax
from l1jax.operators import Diagonal, PartialDCT, Wavelet

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a 64×64 photograph")
parser.add_argument("--fraction", type=float, default=0.3, help="measurements per pixel")
parser.add_argument("--tol", type=float, default=1e-2)
parser.add_argument("--output", default="photo.png")
args = parser.parse_args()

side = 64 if args.quick else 256
photo = pywt.data.camera().reshape(side, 512 // side, side, 512 // side).mean((1, 3))
n = photo.size

rng = np.random.default_rng(0)
rows = np.sort(rng.choice(n, round(args.fraction * n), replace=False))
measure = PartialDCT(photo.shape, rows) @ Diagonal(rng.choice([-1.0, 1.0], n))
wavelet = Wavelet(photo.shape, "db4")
b = measure @ photo.ravel()

problem = l1jax.BasisPursuit(measure @ wavelet.H, b)
seconds = []
for _ in range(2):  # the first call compiles
    start = time.perf_counter()
    solution = l1jax.solve(problem, tol=args.tol)
    seconds.append(time.perf_counter() - start)

recovered = np.asarray(wavelet.H @ solution.x).reshape(photo.shape)
psnr = 10 * np.log10(255**2 / np.mean((recovered - photo) ** 2))
print(f"{b.size} measurements of {n} pixels: {solution}")
print(f"PSNR {psnr:.1f} dB, gap {solution.gap:.1e}")
print(f"time {seconds[1]:.2f} s ({seconds[0]:.1f} s with compilation)")

pictures = {
    "original": photo,
    f"least squares from {args.fraction:.0%}": (measure.H @ b).reshape(photo.shape),
    f"ℓ1 from {args.fraction:.0%}: {psnr:.1f} dB": recovered,
}
figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for axis, (title, picture) in zip(axes, pictures.items(), strict=True):
    axis.imshow(picture, cmap="gray", vmin=0, vmax=255)
    axis.set_title(title)
    axis.axis("off")
figure.savefig(args.output, dpi=90)
print(f"saved {args.output}")
