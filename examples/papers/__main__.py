"""Regenerate the papers' tables and figures, with the printed values beside ours."""

import argparse
import fnmatch
from collections.abc import Callable, Sequence
from pathlib import Path

import jax

from examples.papers import (
    chen_figures,
    chen_tables,
    projection_admm,
    yang_zhang_models,
    yang_zhang_solvers,
)
from examples.papers.harness import Row, Run

EXPERIMENTS: dict[str, Callable[[Run], list[Row]]] = {
    **chen_tables.EXPERIMENTS,
    **chen_figures.EXPERIMENTS,
    **yang_zhang_models.EXPERIMENTS,
    **yang_zhang_solvers.EXPERIMENTS,
    **projection_admm.EXPERIMENTS,
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m examples.papers",
        description=__doc__,
        epilog="experiments:\n  " + "\n  ".join(EXPERIMENTS),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="+", help="experiments, patterns like 'chen-*', or all")
    parser.add_argument("--output", type=Path, default=Path("results"), help="default: results")
    parser.add_argument("--trials", type=int, help="how many random trials to average over")
    parser.set_defaults(size="quick")
    sizes = parser.add_mutually_exclusive_group()
    for size, meaning in (("full", "the papers' sizes and trials"), ("tiny", "a smoke test")):
        sizes.add_argument(f"--{size}", dest="size", action="store_const", const=size, help=meaning)
    options = parser.parse_args(arguments)
    if options.trials is not None and options.trials < 1:
        parser.error("--trials must be at least 1.")

    chosen = []
    for pattern in options.names:
        matches = fnmatch.filter(EXPERIMENTS, "*" if pattern == "all" else pattern)
        if not matches:
            parser.error(f"no experiment is named {pattern}. Choose from {', '.join(EXPERIMENTS)}.")
        chosen += matches

    jax.config.update("jax_enable_x64", True)
    folder = options.output / options.size
    for name in dict.fromkeys(chosen):
        EXPERIMENTS[name](Run(name, options.size, folder, options.trials))
    print(f"\nTables and figures are in {folder}.")


if __name__ == "__main__":
    main()
