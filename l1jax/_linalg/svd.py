"""A singular value decomposition whose small values can decide a rank."""

import functools

from jax import Array, lax


def svd(matrix: Array, full_matrices: bool = False) -> tuple[Array, Array, Array]:
    """U, s and Vᴴ, with errors of a few roundings of the largest value.

    A GPU's default is Jacobi's method, which leaves hundreds. So a GPU takes the QR algorithm.
    """
    plain = functools.partial(lax.linalg.svd, full_matrices=full_matrices)
    by_qr = functools.partial(plain, algorithm=lax.linalg.SvdAlgorithm.QR)

    def transposed(matrix: Array) -> tuple[Array, Array, Array]:
        """LAPACK goes by columns. XLA may copy a matrix for it even if this is never reached."""
        right, values, left = plain(matrix.T)
        return left.T, values, right.T

    return lax.platform_dependent(matrix, cuda=by_qr, rocm=by_qr, cpu=transposed, default=plain)
