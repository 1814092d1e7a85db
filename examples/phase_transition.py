"""Draw the phase transition of basis pursuit for Gaussian matrices, beside the theory's curve.

Each cell is the fraction of random trials in which basis pursuit is proven to recover the signal.
"""

import argparse
import time

import jax
import matplotlib.pyplot as plt
import numpy as np

from l1jax import plot, trials

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a tiny diagram")
parser.add_argument("--checkpoint", help="a file to save to, and to resume from")
parser.add_argument("--output", default="phase_transition.png")
args = parser.parse_args()

jax.config.update("jax_enable_x64", True)

# Each column has its own m, and so its own compilation; rows are nearly free.
n, columns, rows, count = (24, 2, 8, 10) if args.quick else (150, 9, 30, 60)
grid = {
    "n": n,
    "delta": np.arange(1, columns + 1) / (columns + 1),
    "rho": (np.arange(rows) + 0.5) / rows,
}

start = time.perf_counter()
result = trials.sweep(grid, count, key=jax.random.key(0), checkpoint=args.checkpoint)
print(result)
print(
    f"{result.trials.sum()} trials, {result.undecided.sum()} undecided, "
    f"in {time.perf_counter() - start:.0f} s with compilation"
)

plot.phase_diagram(result).set_title(f"Basis pursuit, n = {n}, {count} trials a cell")
plt.savefig(args.output, dpi=120)
print(f"saved {args.output}")
