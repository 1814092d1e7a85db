"""What derivatives cost: an implicit gradient in solves, and an unrolled one in memory."""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pywt.data

import l1jax
from benchmarks.data import sparse_rows
from benchmarks.timing import print_table, race
from l1jax._pytree import batch_shape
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


def timed_problems(quick):
    """For each row, a function from b to the problem, and b."""
    rng, op = np.random.default_rng(0), l1jax.operators

    def on_matrix(model, m, n, nonzeros, noise, trials=1, **options):
        A = jnp.asarray(rng.standard_normal((m, n)) / m**0.5)
        B = sparse_rows(rng, n, np.full(trials, nonzeros)) @ np.asarray(A).T
        return lambda b: model(A, b, **options), (
            B + noise * rng.standard_normal(B.shape)
        ).squeeze()

    def denoising(side):
        image = pywt.data.camera().reshape(side, 512 // side, side, -1).mean((1, 3)) / 255
        A, penalty = op.Identity(image.shape), l1jax.penalties.TotalVariation(image.shape)
        return lambda b: l1jax.Lasso(A, b, 0.1, penalty=penalty), image + 0.1 * rng.standard_normal(
            image.shape
        )

    yield "lasso, 100×256", *on_matrix(l1jax.Lasso, 100, 256, 10, 0.01, lam=0.05)
    if quick:
        return
    yield "64 such lassos", *on_matrix(l1jax.Lasso, 100, 256, 10, 0.01, 64, lam=0.05)
    yield "BPDN, 100×256", *on_matrix(l1jax.BPDN, 100, 256, 10, 0.01, epsilon=0.1)
    yield "basis pursuit, 100×256", *on_matrix(l1jax.BasisPursuit, 100, 256, 20, 0)
    yield "lasso, 1024×4096", *on_matrix(l1jax.Lasso, 1024, 4096, 100, 0.01, lam=0.1)
    A = op.PartialDCT(2**14, rng.permutation(2**14)[: 2**12])
    b = A @ sparse_rows(rng, 2**14, np.array([400]))[0] + 0.005 * rng.standard_normal(2**12)
    yield "lasso, a quarter of a DCT of 16,384", lambda b: l1jax.Lasso(A, b, 0.01), b
    for side in (64, 128, 256):
        yield f"total-variation denoising, {side}×{side}", *denoising(side)


def time_row(name, build, b):
    """Both calls are jitted."""
    solve, b = l1jax.solve_batch if batch_shape(build(b)) else l1jax.solve, jnp.asarray(b)

    def loss(b):
        return jnp.sum(jnp.cos(solve(build(b)).x))

    calls = {"solve": jax.jit(loss), "both": jax.jit(jax.value_and_grad(loss))}
    alone, both = race({k: functools.partial(call, b) for k, call in calls.items()}, 3).values()
    return name, f"{1e3 * alone:.3g}", f"{1e3 * both:.3g}", f"{both / alone:.1f}"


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
    with jax.enable_x64(False):
        print_table(
            "A value with its gradient in b, in single precision",
            ("problem", "solve, ms", "with the gradient, ms", "in solves"),
            (time_row(*case) for case in timed_problems(quick)),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny size")
    main(**vars(parser.parse_args()))
