"""Run the stress run with options."""

import argparse
import contextlib

import jax

from benchmarks.jitting import jitted
from benchmarks.stress.run import main

parser = argparse.ArgumentParser(prog="python -m benchmarks.stress")
parser.add_argument("--traced", action="store_true", help="solve under jit")
parser.add_argument("--only", choices=("solutions", "compositions", "derivatives"), default="")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--precision", choices=("float32", "float64"), default="")
parser.add_argument("--share", type=float, default=1.0, help="of each setting's problems")
options = vars(parser.parse_args())
jax.config.update("jax_enable_x64", True)
with jitted() if options.pop("traced") else contextlib.nullcontext():
    main(**options)
