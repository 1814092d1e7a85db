"""Recover a 256×256 photograph from 30% of its randomly signed DCT coefficients, in two ways.

One seeks sparse wavelet coefficients, and the other the least total variation. A photograph is
compressible, not sparse, so the gap closes slowly. The picture stops improving long before it
does, which is why the tolerance is loose.
"""

import argparse
import time

import matplotlib.pyplot as plt
import numpy as np
import pywt

import l1jax
from l1jax.operators import Diagonal, Gradient, PartialDCT, Wavelet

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
wavelet, gradient = Wavelet(photo.shape, "db4"), Gradient(photo.shape)
b = measure @ photo
print(f"{b.size} measurements of {n} pixels")

problems = {
    "wavelets": l1jax.BasisPursuit(measure @ wavelet.H, b),
    "total variation": l1jax.BasisPursuit(measure, b, analysis=gradient, groups=gradient.groups),
}
pictures = {"original": photo, f"least squares from {args.fraction:.0%}": measure.H @ b}
for name, problem in problems.items():
    seconds = []
    for _ in range(2):  # the first call compiles
        start = time.perf_counter()
        solution = l1jax.solve(problem, tol=args.tol)
        seconds.append(time.perf_counter() - start)
    picture = wavelet.H @ solution.x if name == "wavelets" else solution.x
    psnr = 10 * np.log10(255**2 / np.mean((picture - photo.ravel()) ** 2))
    pictures[f"{name}: {psnr:.1f} dB"] = picture
    print(
        f"{name}: PSNR {psnr:.1f} dB, gap {solution.gap:.1e}, "
        f"{seconds[1]:.2f} s ({seconds[0]:.1f} s with compilation)"
    )

figure, axes = plt.subplots(1, 4, figsize=(11.5, 3.2), layout="constrained")
for axis, (title, picture) in zip(axes, pictures.items(), strict=True):
    axis.imshow(picture.reshape(photo.shape), cmap="gray", vmin=0, vmax=255)
    axis.set_title(title)
    axis.axis("off")
figure.savefig(args.output, dpi=90)
print(f"saved {args.output}")
