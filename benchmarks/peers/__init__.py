"""`solve` with its default solver, beside the best peers at the same measured accuracy."""

from benchmarks.peers.contest import main

__all__ = ["main"]
