"""Run the benchmarks: all of them, or those named.

`python -m benchmarks accelerator` stands apart, and has its own --help.
"""

import argparse
import importlib
import os
import platform
import sys
from importlib.metadata import version

import jax

NAMES = (
    "defaults",
    "closest",
    "operators",
    "peers",
    "real",
    "paths",
    "signals",
    "coils",
    "groups",
    "penalties",
    "variation",
    "compositions",
    "trends",
    "first_calls",
    "traced",
    "release",
    "trials",
    "batches",
    "derivatives",
    "training",
    "learned",
    "estimators",
    "comparisons",
    "stress",
    "summary",
)

if sys.argv[1:2] == ["accelerator"]:  # it needs no peer, and leaves the device to its processes
    sys.exit(importlib.import_module("benchmarks.accelerator").main(sys.argv[2:]))

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="name", help=f"any of {', '.join(NAMES)}")
names = parser.parse_args().names or NAMES
if unknown := set(names) - set(NAMES):
    parser.error(f"no benchmark is called {', '.join(sorted(unknown))}")

packages = ("jax", "numpy", "scipy", "scikit-learn", "spgl1", "celer", "skglm")
# Some benchmarks start processes of their own, which need a share of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
devices = f"{jax.device_count()} × {jax.devices()[0].device_kind}"
print(f"Backend {jax.default_backend()} ({devices}); the peers have {os.cpu_count()} CPU cores")
print(f"Python {platform.python_version()}", end=", ")
print(", ".join(f"{name} {version(name)}" for name in packages))
for name in names:
    jax.config.update("jax_enable_x64", True)
    importlib.import_module(f"benchmarks.{name}").main()
