"""Batches on whichever device JAX has, beside what a JAX user would write.

It needs only l1jax's required packages and scikit-learn.
"""

from benchmarks.accelerator.run import main

__all__ = ["main"]
