"""Train a 16-layer ALISTA, and compare it with 16 steps of ISTA and FISTA on fresh signals."""

import argparse

import jax
import jax.numpy as jnp

import l1jax
from l1jax import learned, plot, trials

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a tiny size")
parser.add_argument("--output", default="learned_ista.png")
args = parser.parse_args()
m, n, layers, steps = (40, 80, 8, 100) if args.quick else (250, 500, 16, 600)

matrix_key, training_key, test_key = jax.random.split(jax.random.key(0), 3)
A = trials.gaussian(matrix_key, m, n, unit_columns=True)


@jax.jit(static_argnames="batch")
def sample(key, batch=64):
    x = trials.bernoulli_signal(key, (batch, n), density=0.1)
    return jax.vmap(lambda row: A @ row)(x), x


net, log = learned.train(learned.ALISTA(A, layers), sample, key=training_key, steps=steps)

b, x = sample(test_key, batch=500)
by_layer = jax.vmap(trials.nmse_db, (0, None))


def classical(solver, lam):
    def iterates(row):
        problem = l1jax.Lasso(A, row, lam)
        return l1jax.unroll(problem, solver, layers, record=lambda _, state: state.x).history

    return by_layer(jax.vmap(iterates, out_axes=1)(b), x)


errors = {}
for solver in (l1jax.solvers.ISTA(), l1jax.solvers.FISTA()):
    curves = jax.lax.map(lambda lam, s=solver: classical(s, lam), jnp.geomspace(0.02, 0.8, 9))
    errors[f"{type(solver).__name__}, best lam"] = curves[curves[:, -1].argmin()]
errors["ALISTA"] = by_layer(net.iterates(b), x)

print(net)
for label, curve in errors.items():
    print(f"{label:16} {curve[-1]:6.1f} dB after {layers} layers")
plot.error_by_layer(errors).figure.savefig(args.output, dpi=90)
print(f"saved {args.output}")
