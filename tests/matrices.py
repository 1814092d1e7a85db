"""Explicit matrices on which first-order methods fail, all of one shape so as to compile once."""

import numpy as np

M, N = 40, 100


def conditioned(rng, condition):
    left, right = (np.linalg.qr(rng.standard_normal((size, M)))[0] for size in (M, N))
    return left * np.geomspace(1, 1 / condition, M) @ right.T


def near_duplicates(rng, distance):
    half = rng.standard_normal((M, N // 2))
    return np.hstack([half, half + distance * rng.standard_normal(half.shape)])


def blur(width):
    return np.exp(-((np.linspace(0, N - 1, M)[:, None] - np.arange(N)) ** 2) / (2 * width**2))


def degenerate(rng):
    A = rng.standard_normal((M, N))
    A[1], A[2], A[:, 5], A[:, 7] = A[0], 0, A[:, 4], 0
    return A


HARD = {
    "gaussian": lambda rng: rng.standard_normal((M, N)),
    "overcomplete dct": lambda rng: np.cos(np.pi / N * np.outer(np.arange(M) + 0.5, np.arange(N))),
    "blur": lambda rng: blur(3),
    "wide blur": lambda rng: blur(4.5),
    "near duplicates": lambda rng: near_duplicates(rng, 1e-3),
    "nearer duplicates": lambda rng: near_duplicates(rng, 1e-7),
    "condition 1e4": lambda rng: conditioned(rng, 1e4),
    "condition 1e8": lambda rng: conditioned(rng, 1e8),
    "rank 15": lambda rng: rng.standard_normal((M, 15)) @ rng.standard_normal((15, N)),
    "zero and duplicate": degenerate,
    "positive": lambda rng: rng.uniform(0, 1, (M, N)),
    "binary": lambda rng: rng.integers(0, 2, (M, N)) * 1.0,
    "graded rows": lambda rng: rng.standard_normal((M, N)) * np.logspace(-5, 5, M)[:, None],
    "graded columns": lambda rng: rng.standard_normal((M, N)) * np.logspace(-4, 4, N),
}
