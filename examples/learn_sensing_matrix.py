"""Learn a sensing matrix by differentiating the recovery error through the lasso.

Nonzeros are likelier at the start of x. The matrix starts Gaussian, and keeps its total energy, so
it can only gain by spending that energy better.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import l1jax
from l1jax import trials

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a tiny size")
parser.add_argument("--output", default="sensing_matrix.png")
args = parser.parse_args()
m, n, steps = (10, 30, 60) if args.quick else (20, 64, 400)
density = 0.5 * jnp.exp(-6 * jnp.arange(n) / n)


def normalised(matrix):
    return matrix * n**0.5 / jnp.linalg.norm(matrix)


@jax.jit(static_argnames="batch")
def error(matrix, key, batch=32):
    """The NMSE in dB of measuring new signals with noise, and recovering them."""
    signal_key, noise_key = jax.random.split(key)
    A, x = normalised(matrix), trials.bernoulli_signal(signal_key, (batch, n), density)
    b = trials.add_white_noise(noise_key, x @ A.T, sigma=0.02)
    solver = l1jax.solvers.FISTA(restart=True)
    return trials.nmse_db(l1jax.solve_batch(l1jax.Lasso(A, b, lam=0.03), solver).x, x)


optimizer = optax.adam(optax.cosine_decay_schedule(0.02, steps))


@jax.jit
def improve(matrix, state, key):
    loss, gradient = jax.value_and_grad(error)(matrix, key)
    update, state = optimizer.update(gradient, state)
    return matrix + update, state, loss


matrix_key, training_key, test_key = jax.random.split(jax.random.key(0), 3)
matrix = gaussian = trials.gaussian(matrix_key, m, n, unit_columns=True).to_dense()
state, losses = optimizer.init(matrix), []
for key in jax.random.split(training_key, steps):
    matrix, state, loss = improve(matrix, state, key)
    losses.append(loss)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
left.plot(losses)
left.set(xlabel="step", ylabel="NMSE of the batch (dB)")
for label, candidate in {"Gaussian": gaussian, "learned": matrix}.items():
    print(f"{label:8} matrix: {error(candidate, test_key, batch=512):.1f} dB on fresh signals")
    right.plot(jnp.linalg.norm(normalised(candidate), axis=0), label=label)
right.set(xlabel="column", ylabel="length")
right.legend()
figure.savefig(args.output, dpi=90)
print(f"saved {args.output}")
