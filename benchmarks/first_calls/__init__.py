"""First calls in a new process, beside the last release; and many shapes in one process."""

from benchmarks.first_calls.compare import main

__all__ = ["main"]
