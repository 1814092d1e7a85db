"""Our side of every race, beside the last release, under `jit`, or without some solvers."""

from benchmarks.release.compare import main

__all__ = ["main"]
