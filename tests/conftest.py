import collections
import gc
import itertools
import os
from importlib.metadata import version

# The tests' problems are tiny, so their time goes into compiling: optimise less. jaxlib 0.10 also
# has a code generator that is three times as quick.
os.environ["XLA_FLAGS"] = (
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1 "
    "--xla_disable_hlo_passes="
    "while-loop-invariant-code-motion,simplify-while-loops,tree_reduction_rewriter "
    + "--xla_cpu_use_fusion_emitters=false " * version("jaxlib").startswith("0.10.")
    + os.environ.get("XLA_FLAGS", "")
)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import numpy as np
import pytest

import l1jax._programs

jax.config.update("jax_enable_x64", True)
# Recording where each operation came from, and searching traces for garbage, slow tracing down.
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_include_full_tracebacks_in_locations", False)
gc.set_threshold(200_000, 50, 100)
if version("jaxlib").startswith("0.10."):  # those programs hold few mappings, so keep more to share
    l1jax._programs.CAPACITY *= 5

_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: (
        _compilations.append(event) if event.endswith("backend_compile_duration") else None
    )
)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def compilations():
    """A function that returns how many programs XLA has compiled so far."""
    return lambda: len(_compilations)


def pytest_addoption(parser):
    meaning = "of each test's parametrised cases, run the first and then one in this many"
    parser.addoption("--one-in", type=int, default=1, help=meaning)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Thin the cases out, and send tests that share compiled programs to one worker."""
    counters = collections.defaultdict(itertools.count)
    step = config.getoption("--one-in")
    skipped = {item for item in items if next(counters[item.nodeid.split("[")[0]]) % step}
    config.hook.pytest_deselected(items=list(skipped))
    items[:] = [item for item in items if item not in skipped]
    for item in items:
        if not item.get_closest_marker("manual"):
            group = "inputs" if item.path.parent.name == "inputs" else item.path.stem
            item.add_marker(pytest.mark.xdist_group(group))
