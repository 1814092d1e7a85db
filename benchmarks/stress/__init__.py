"""20,000 small problems with hostile but ordinary data. No wrong answer may say `converged`."""

from benchmarks.stress.run import main

__all__ = ["main"]
