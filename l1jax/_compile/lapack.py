"""Guards for programs that factor matrices on a CPU, where XLA calls SciPy's LAPACK."""

import contextlib
import functools
import math
import threading
from collections.abc import Iterator
from typing import Any

from jax.extend.core import subjaxprs

# The primitives that become LAPACK calls.
FACTORISATIONS = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
}


def largest_stack(jaxpr: Any) -> int:
    """The most matrices that a traced function gives LAPACK at once. A whole solve gives one."""
    sizes = [0, *map(largest_stack, subjaxprs(jaxpr))]
    for equation in jaxpr.eqns:
        sizes.append(int(equation.primitive.name == "l1jax"))
        if equation.primitive.name in FACTORISATIONS:
            sizes += [math.prod(value.aval.shape[:-2]) for value in equation.invars]
    return max(sizes)


@contextlib.contextmanager
def guard(stack: int) -> Iterator[None]:
    """To hold while such a program runs.

    BLAS gets one thread, since its idle ones spin on the cores that XLA needs. And only one thread
    of the process factors stacks: such a call waits on XLA's thread pool from inside it (jaxlib
    0.10 to 0.11.0), so as many at once as the pool has threads wait for good.
    """
    with _one_blas_thread, _stacks if stack > 1 else contextlib.nullcontext():
        yield


class _OneThread:
    """The first thread to enter sets the limit, and the last to leave puts back what was there."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.earlier = [(library, library.num_threads) for library in _libraries()]
                for library in _libraries():
                    _set_threads(library, 1)
            self.users += 1

    def __exit__(self, *_: Any) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                for library, threads in self.earlier:
                    _set_threads(library, threads)


def _set_threads(library: Any, threads: int) -> None:
    """Newer versions of threadpoolctl ignore all threads but the first that sets a limit."""
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(threads)
    release(force=True)


@functools.cache
def _libraries() -> list[Any]:
    """SciPy's BLAS. If NumPy has one of its own, that stays free for the user's other threads."""
    import scipy.linalg  # noqa: F401  # slow to import
    import threadpoolctl

    found = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
    return [library for library in found if "numpy" not in library.filepath.split("site-")[-1]]


_one_blas_thread, _stacks = _OneThread(), threading.RLock()
