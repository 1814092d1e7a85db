"""adelie's lasso path, in an environment of its own, since it needs NumPy 1.

`ADELIE_PYTHON` names that environment's interpreter, which runs this file. So it imports no l1jax.
"""

import contextlib
import functools
import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

PYTHON = os.environ.get("ADELIE_PYTHON")


@contextlib.contextmanager
def adelie_path(A: np.ndarray, b: np.ndarray, lams: np.ndarray) -> Iterator[Callable]:
    """A function from a method, threads and `tol` to the path, by a process that holds the data."""
    assert PYTHON
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "data.npz"), A=A, b=b, lams=lams)
        shape, pipe = (lams.size, A.shape[1]), subprocess.PIPE
        x = np.memmap(Path(folder, "x"), float, "w+", shape=shape)
        command = [PYTHON, "-P", __file__, folder]
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as process:

            def solve(method: str, threads: int, tol: float) -> np.ndarray:
                assert process.stdout
                print(method, threads, tol, file=process.stdin, flush=True)
                if not process.stdout.readline():
                    raise RuntimeError(f"adelie did not run under {PYTHON}.")
                return x

            solve("naive", 1, 1e-3)  # its imports are not timed
            yield solve


def _serve(folder: Path) -> None:
    import adelie

    logging.disable()  # a run that fails is found inaccurate
    data = np.load(folder / "data.npz")
    A, b, lams = np.asfortranarray(data["A"]), data["b"], data["lams"]
    x = np.memmap(folder / "x", float, "r+", shape=(lams.size, A.shape[1]))
    for method, threads, tol in map(str.split, sys.stdin):
        if method == "naive":
            glm = adelie.glm.gaussian(b)
            solve = functools.partial(
                adelie.grpnet, A, glm, intercept=False, lmda_path=lams / b.size
            )
        else:
            gram = np.asfortranarray(A.T @ A)
            solve = functools.partial(adelie.gaussian_cov, gram, b @ A, lmda_path=lams)
        state = solve(tol=float(tol), n_threads=int(threads), early_exit=False, progress_bar=False)
        x[:] = state.betas.toarray() if state.betas.shape == x.shape else 0
        print(flush=True)


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
