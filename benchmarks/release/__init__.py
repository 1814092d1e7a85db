"""Our side of every race, beside the last release or beside `Auto` without one of its solvers."""

from benchmarks.release.compare import main

__all__ = ["main"]
