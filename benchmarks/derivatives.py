"""What derivatives cost: an implicit gradient in solves, and an unrolled one in memory."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import l1jax
from benchmarks.timing import print_table, race
from l1jax.solvers import FISTA, DualADM


def lasso(m, n):
    """A noisy Gaussian lasso with m/10 nonzeros and lam = ‖Aᵀb‖∞/20, and its true x."""
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((m, n)) / m**0.5, np.zeros(n)
    x[rng.choice(n, m // 10, replace=False)] = rng.standard_normal(m // 10)
    b = A @ x + 0.01 * rng.standard_normal(m)
    return l1jax.Lasso(A, b, np.abs(A.T @ b).max() / 20), x


def gradient_of_error(run, truth):
    """The compiled gradient of ‖x − truth‖² in b and lam, which includes `run`."""

    def error(b, lam, A):
        return jnp.sum((run(l1jax.Lasso(A, b, lam)).x - truth) ** 2)

    return jax.jit(jax.grad(error, (0, 1)))


def time_row(problem, truth, solver):
    gradient = gradient_of_error(lambda problem: l1jax.solve(problem, solver), truth)
    solve, both = race(
        {
            "solve": lambda: l1jax.solve(problem, solver),
            "gradient": lambda: gradient(problem.b, problem.lam, problem.A),
        }
    ).values()
    return repr(solver), f"{1e3 * solve:.1f}", f"{1e3 * both:.1f}", f"{both / solve:.2f}"


def memory_row(problem, truth, solver, steps):
    def megabytes(run):
        lowered = gradient_of_error(run, truth).lower(problem.b, problem.lam, problem.A)
        return lowered.compile().memory_analysis().temp_size_in_bytes / 1e6

    plain = megabytes(lambda problem: l1jax.unroll(problem, solver, steps))
    lean = megabytes(lambda problem: l1jax.unroll(problem, solver, steps, remat=True))
    implicit = megabytes(lambda problem: l1jax.solve(problem, solver, max_steps=steps))
    return repr(solver), steps, *(f"{v:.1f}" for v in (plain, lean, plain / lean, implicit))


def main(quick=False):
    jax.config.update("jax_enable_x64", True)
    m, n = (32, 128) if quick else (1024, 4096)
    problem, truth = lasso(m, n)
    print_table(
        f"Working memory in MB of a gradient of the {m}×{n} lasso, as compiled by XLA",
        ("solver", "steps", "unroll", "with remat", "ratio", "solve (implicit)"),
        [
            memory_row(problem, truth, solver, steps)
            for solver in (FISTA(), DualADM())
            for steps in ((1000,) if quick else (1000, 10_000))
        ],
    )
    print_table(
        f"An implicit gradient of the {m}×{n} lasso, its own solve included",
        ("solver", "solve, ms", "gradient, ms", "in solves"),
        [time_row(problem, truth, s) for s in (l1jax.solvers.Auto(), FISTA(restart=True))],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny size")
    main(**vars(parser.parse_args()))
