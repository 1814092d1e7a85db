"""Guarded arithmetic, Cholesky factors and Krylov methods."""
