"""Run some rows, or an ablation."""

from benchmarks.release.compare import main, parse

main(**parse())
