"""Writes a sample of each file format: `python -m tests.compatibility.samples FOLDER`.

Run it with a release's l1jax, and name the folder after that release.
"""

import contextlib
import itertools
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import l1jax
from l1jax import learned, solvers, trials
from l1jax import operators as op
from tests.learned import own, training_process
from tests.trials import sweep_process

M, N, LAYERS = 4, 8, 2
TRIALS, STEPS_TAKEN = 10, 5


def networks(rng):
    """Between them, they hold every class of the library that can be saved."""
    A, b, rows = rng.standard_normal((M, N)), np.ones(M), [0, 3, 4, 6]
    C, weights = A + 1j * rng.standard_normal((M, N)), rng.uniform(0.5, 2, N)
    dct, gradient = op.PartialDCT(N, rows), op.Gradient((2, 4))
    Q = op.Dense(np.linalg.qr(A.T)[0].T, orthonormal_rows=True)
    blur = op.Convolution([1.0, 2.0, 0.5], N, "circular")
    frames = op.Sampling(N, rows) @ op.UndecimatedWavelet(N, "haar", 1).H
    unrolled = {
        "ista": (l1jax.Lasso(dct @ op.Wavelet(N, "db2", 1).H, b, 0.1), solvers.ISTA(0.9)),
        "fista": (
            l1jax.Lasso(2 * op.PartialFFT(N, rows), b, 0.1, real=True),
            solvers.FISTA(restart=True),
        ),
        "fpc": (l1jax.Lasso(op.PartialWHT(N, rows), b, 0.1, groups=2), solvers.FPC(3.0)),
        "sparsa": (l1jax.RelaxedBPDN(frames, b, 0.1, 0.1), solvers.SpaRSA(3)),
        "cgd": (l1jax.Lasso(Q, b, 0.1, groups=np.arange(N) % 3), solvers.CGD(False)),
        "spgl1": (l1jax.BPDN(op.hstack([Q, op.Identity(M)]), b, 0.1), solvers.SPGL1()),
        "nesta": (l1jax.BPDN(Q, b, 0.1, weights=weights), solvers.NESTA(0.05)),
        "proximity": (
            l1jax.L1L1(op.Sparse(scipy.sparse.csr_array(A * (A > 0))) + dct, b, 0.5, nonneg=True),
            solvers.Proximity(),
        ),
        "primal_adm": (
            l1jax.BasisPursuit(op.vstack([blur, op.Diagonal(weights)])[[0, 5, 9, 14]], b),
            solvers.PrimalADM(),
        ),
        "dual_adm": (
            l1jax.Lasso(op.Dense(C.T).T, b, 0.1, analysis=gradient, groups=gradient.groups),
            solvers.DualADM(gamma=1.2),
        ),
        "projection_admm": (l1jax.BasisPursuit(A, b), solvers.ProjectionADMM(2.0)),
        "joint": (l1jax.Lasso(Q.matrix[:2], b.reshape(2, 2), 0.1, joint=True), solvers.ISTA(0.9)),
        "plug_and_play": (
            l1jax.Lasso(Q, b, 0.1),
            solvers.PlugAndPlay(solvers.ISTA(), jax.tree_util.Partial(jax.nn.leaky_relu)),
        ),
        "own_solver": (
            l1jax.Lasso(Q, b, 0.1),
            own.WithDict({"step": 0.5, "scales": solvers.per_step(rng.random((LAYERS, N)))}),
        ),
    }
    return {
        "lista": learned.LISTA(A, LAYERS, tied=False),
        "listacpss": learned.LISTACPSS(C, LAYERS, support=2),
        "alista": learned.ALISTA(dct, LAYERS, adaptive=False),
        "lamp": learned.LAMP(A, LAYERS),
        "lvamp": learned.LVAMP(A, LAYERS),
        "lvamp_transform": learned.LVAMP(dct, LAYERS),
        "own_network": own.Landweber({"steps": jnp.full(LAYERS, 0.1)}, LAYERS, jnp.asarray(A)),
    } | {name: learned.Unrolled(*parts, LAYERS) for name, parts in unrolled.items()}


def compare(count, **options):
    """A sweep with noise and two estimators, whose tallies have a further axis."""
    grid = {"n": 8, "m": 6, "k": [1, 3], "sigma": 0.01, "lam": 0.02}
    methods = {"fista": solvers.FISTA(restart=True), "ista": solvers.ISTA()}
    options |= {"problem": l1jax.Lasso, "solver": methods, "threshold": 0.1, "progress": False}
    return trials.sweep(grid, count, key=jax.random.key(7), **options)


def train(sample=training_process.sample, **options):
    return training_process.run(sample, validation=training_process.DATA, **options)


def write(folder):
    rng = np.random.default_rng(0)
    outputs = {"b": rng.standard_normal((2, M))}
    for name, net in networks(rng).items():
        net = net.with_parameters(
            jax.tree.map(lambda a: a + 0.1 * rng.standard_normal(a.shape), net.parameters)
        )
        learned.save(folder / "networks" / f"{name}.npz", net)
        outputs[name] = net.iterates(outputs["b"])
    np.savez_compressed(folder / "outputs.npz", **outputs)

    sweep_process.run(TRIALS, checkpoint=folder / "verdicts.npz")
    compare(TRIALS, checkpoint=folder / "comparison.npz")

    calls = itertools.count(1)

    def interrupted(key):
        if next(calls) > 2 + STEPS_TAKEN:  # two batches are drawn before the first step
            raise KeyboardInterrupt
        return training_process.sample(key)

    with contextlib.suppress(KeyboardInterrupt):
        train(interrupted, checkpoint=folder / "training.npz", save_every=0)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write(Path(sys.argv[1]))
