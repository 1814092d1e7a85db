"""Runs each row in a process of its own, and keeps its figures in a JSON file as they come."""

import argparse
import json
import math
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from benchmarks.accelerator.rows import ROWS
from benchmarks.timing import print_table

SECONDS = 470
# A row may take this many times its equal share of the time that is left.
OVERRUN = 2.5
WAYS = ("eager", "jit", "baseline")
METHOD = """\
The rows, in single precision, each with its baseline:
  shared     4,096 basis pursuits at the transition, 100×256; Mehrotra steps in double precision
  stacked    the same, each with a matrix of its own
  lassos     4,096 lassos on one such matrix; restarted FISTA
  verdicts   a 16×16 phase diagram of 4,096 trials, n = 128; Mehrotra steps in double precision
  wavelets   64 photographs of 256×256 from a quarter of a DCT, with tol=1e-2; restarted FISTA
  variation  the same by total variation; Chambolle–Pock
  training   Adam on a sensing matrix, through 256 lassos; FISTA with an implicit derivative
  alista     Adam on ALISTA, for 256 signals; the same network by lax.top_k
  dct        one lasso on a partial DCT of 2²² unknowns; restarted FISTA

Each row runs in a new process: eagerly, under jit, and as its baseline. Each way's figures go to
--output as soon as they are known. A row that overruns its share of --seconds is cut short.

A baseline is jit(vmap(...)) of a loop with no stopping test. It is told ‖A‖, and gets about the
fewest steps at which its share converged is within 0.01 of ours.

The figures:
  first call  with compiling
  warm        the median of the later calls
  converged   the share of trials whose duality gap NumPy confirms. HiGHS checks 64 of the
              verdicts, and NumPy the gradient of `training`. For `alista` it is the share within
              10% of the truth
  peak        eagerly, the device's peak memory, or on a CPU the process's. Otherwise what XLA
              plans for the program

Without Pillow the photographs are synthetic, and without PyWavelets the Haar transform is a
FunctionOperator. The row's description says so.
"""


def main(arguments: Sequence[str] = ()) -> None:
    options = _read(arguments)
    names = options.rows or list(ROWS)
    limit = options.seconds or (math.inf if options.small else SECONDS)
    end, rows = time.monotonic() + limit, dict[str, dict[str, Any]]()
    for index, name in enumerate(names):
        seconds = (end - time.monotonic()) * min(OVERRUN / (len(names) - index), 1)
        for figures in _figures(name, options.small, seconds):
            rows.setdefault(name, {}).update(figures)
            _save(options.output, {"small": options.small, "rows": rows})
        print(f"{name}: {rows[name].get('error') or rows[name]['description']}", flush=True)
    _print(rows)
    if failed := [name for name in names if "error" in rows[name]]:
        sys.exit(f"These rows did not finish: {', '.join(failed)}")


def _read(arguments: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks accelerator",
        epilog=METHOD,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("rows", nargs="*", metavar="row", help=f"any of {', '.join(ROWS)}")
    parser.add_argument("--small", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument("--output", type=Path, default=Path("results/accelerator.json"))
    parser.add_argument(
        "--seconds", type=float, help=f"the limit for all rows: {SECONDS}, or none with --small"
    )
    options = parser.parse_intermixed_args(arguments)
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"no row is called {', '.join(sorted(unknown))}")
    return options


def _figures(name: str, small: bool, seconds: float) -> Iterator[dict[str, Any]]:
    """What the row's process reports, and last any error."""
    command = [sys.executable, "-m", "benchmarks.accelerator.process", name, *["small"] * small]
    root, start = Path(__file__).parents[2], time.monotonic()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=root) as process:
        timer = threading.Timer(min(seconds, threading.TIMEOUT_MAX), process.kill)
        timer.start()
        try:
            yield from (json.loads(line) for line in process.stdout if line.startswith("{"))
            process.wait()
        finally:
            timer.cancel()
            process.kill()
    if process.returncode and time.monotonic() - start >= seconds:
        yield {"error": f"cut short after {seconds:.0f} s; raise --seconds, or name fewer rows"}
    elif process.returncode:
        yield {"error": f"ended with the status {process.returncode}"}


def _save(path: Path, results: dict[str, Any]) -> None:
    """By renaming, so that a run that is killed leaves a whole file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(path.name + ".part")
    draft.write_text(json.dumps(results, indent=2) + "\n")
    draft.replace(path)


def _print(rows: dict[str, dict[str, Any]]) -> None:
    def lines() -> Iterator[list[str]]:
        for name, row in rows.items():
            rival = row.get("baseline", {}).get("converged_per_second")
            for way in filter(row.__contains__, WAYS):
                found = row[way]
                yield [
                    name,
                    way,
                    f"{found['first_seconds']:.1f}",
                    f"{1e3 * found['warm_seconds']:,.1f}",
                    f"{found['converged']:.1%}",
                    f"{found['converged_per_second']:,.1f}",
                    f"{found['converged_per_second'] / rival:.2f}" if rival else "",
                    f"{found['peak_mebibytes']:,.0f}",
                ]

    devices = {f"{row['device']}, JAX {row['jax']}" for row in rows.values() if "device" in row}
    header = ["row", "way", "first call, s", "warm, ms", "converged", "converged a second"]
    print_table("; ".join(devices), [*header, "over the baseline", "peak MiB"], lines())
