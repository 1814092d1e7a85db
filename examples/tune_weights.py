"""Tune the lasso's lam, then its weights, by the gradient of a validation loss.

Nonzeros are likelier at the start of x, which the fit is not told. The measurements are split:
the lasso sees one part, and is scored on how well it predicts the other. No true x is used.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import l1jax

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a tiny size")
parser.add_argument("--output", default="tune_weights.png")
args = parser.parse_args()
m, n, signals, steps = (16, 40, 16, 20) if args.quick else (40, 100, 64, 60)
bands = 10  # neighbouring entries share a weight

rng = np.random.default_rng(0)
A, A_held = rng.standard_normal((2, m, n)) / m**0.5
density = 0.5 * np.exp(-6 * np.arange(n) / n)


def draw():
    x = rng.standard_normal((signals, n)) * (rng.random((signals, n)) < density)
    return x, *(x @ matrix.T + 0.05 * rng.standard_normal((signals, m)) for matrix in (A, A_held))


(_, b, b_held), (x_test, b_test, _) = draw(), draw()


def weights_of(logarithms):
    return jnp.exp(jnp.repeat(logarithms["weights"], n // bands))


@jax.jit
def recover(logarithms, b):
    problem = l1jax.Lasso(A, b, jnp.exp(logarithms["lam"]), weights=weights_of(logarithms))
    return l1jax.solve_batch(problem, l1jax.solvers.FISTA(restart=True)).x


@jax.jit
@jax.value_and_grad
def validation_loss(logarithms):
    return jnp.mean((recover(logarithms, b) @ A_held.T - b_held) ** 2)


def report(label, logarithms):
    error = l1jax.trials.nmse_db(recover(logarithms, b_test), x_test)
    print(f"{label:14} lam {jnp.exp(logarithms['lam']):.3f}, NMSE on fresh signals {error:.1f} dB")


logarithms = {"lam": jnp.log(jnp.float32(0.5)), "weights": jnp.zeros(bands)}
report("first guess", logarithms)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
for stage, name in enumerate(["lam", "weights"]):
    optimizer = optax.adam(optax.cosine_decay_schedule(0.2, steps))
    state, losses = optimizer.init(logarithms[name]), []
    for _ in range(steps):
        loss, gradient = validation_loss(logarithms)
        update, state = optimizer.update(gradient[name], state)
        logarithms[name] += update
        losses.append(loss)
    report(f"tuned {name}", logarithms)
    left.semilogy(stage * steps + np.arange(steps), losses, label=f"tuning {name}")

left.set(xlabel="step", ylabel="validation loss")
left.legend()
right.semilogy(weights_of(logarithms), label="learned weight")
right.semilogy(density, "--", label="chance of a nonzero")
right.set(xlabel="entry of x")
right.legend()
figure.savefig(args.output, dpi=90)
print(f"saved {args.output}")
