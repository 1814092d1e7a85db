import collections
import functools
import gc
import os
from importlib.metadata import entry_points, version

# The tests' problems are tiny, so their time goes into compiling: optimise less. jaxlib 0.10 also
# has a code generator that is three times as quick. A GPU keeps the settings that users have.
if not entry_points(group="jax_plugins"):
    os.environ["XLA_FLAGS"] = (
        "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1 "
        "--xla_disable_hlo_passes="
        "while-loop-invariant-code-motion,simplify-while-loops,tree_reduction_rewriter "
        "--xla_llvm_disable_expensive_passes=true --xla_backend_extra_options="
        "xla_cpu_disable_tiled_emitter=true,xla_cpu_disable_loop_unrolling=true "
        + "--xla_cpu_use_fusion_emitters=false " * version("jaxlib").startswith("0.10.")
        + os.environ.get("XLA_FLAGS", "")
    )
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import numpy as np
import pytest

import l1jax
from l1jax._compile import device, programs

jax.config.update("jax_enable_x64", True)
# Recording where each operation came from, and searching traces for garbage, slow tracing down.
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_include_full_tracebacks_in_locations", False)
gc.set_threshold(200_000, 50, 100)
if version("jaxlib").startswith("0.10."):  # those programs hold few mappings, so keep more to share
    programs.CAPACITY *= 5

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
def accelerator(monkeypatch):
    """Takes an accelerator's route on the CPU, with programs that no other test shares."""
    monkeypatch.setattr(device, "CPU", device.ACCELERATOR)
    monkeypatch.setattr(programs, "_entries", collections.OrderedDict())
    yield
    l1jax.clear_caches()


@pytest.fixture
def optimised(monkeypatch):
    """For a test whose time goes into running its programs, and not into compiling them."""
    usual, level = programs._options_for, {"xla_backend_optimization_level": 2}
    monkeypatch.setattr(programs, "_options_for", lambda *given: usual(*given) | level)


@pytest.fixture
def compilations():
    """A function that returns how many programs XLA has compiled so far."""
    return lambda: len(_compilations)


# Files that solve the same models on the same shapes, which a worker then compiles once. Auto pads
# small matrices to a few shapes, so most of their tests belong together. The slowest come first.
GROUPS = {
    "matrices": (
        "inputs/*",
        "solvers/test_[!gm]*",
        "solvers/auto/test_explicit.py",
        "solvers/auto/test_parts.py",
        "solvers/auto/test_alone.py",
        "drivers/test_solve.py",
        "problems/test_certificate.py",
        "problems/test_no_false_claims.py",
        "test_properties.py",
        "test_strict_promotion.py",
        "test_tuning.py",
    ),
    "research": ("trials/*", "learned/*", "compatibility/test_released_files.py", "test_files.py"),
    "stages": ("solvers/auto/test_stages.py",),
    "auto": ("solvers/auto/*",),
    "penalties": ("problems/test_penalties.py", "problems/test_trends.py"),
    "structures": ("problems/*", "drivers/test_structured_derivatives.py"),
    "derivatives": ("drivers/test_implicit.py", "drivers/test_unroll.py"),
    "operators": ("operators/*",),
    "estimators": ("solvers/test_greedy.py", "solvers/test_message_passing.py"),
}


@functools.cache
def group_of(path):
    """The first group that takes this file. Any other file is a group by itself."""
    matching = (name for name, files in GROUPS.items() if any(map(path.match, files)))
    return next(matching, path.stem)


def pytest_addoption(parser, pluginmanager):
    """Without pytest-xdist, its options in `pyproject.toml` mean nothing."""
    if not pluginmanager.hasplugin("xdist"):
        parser.addoption("--dist", dest="unused_dist")
        parser.addoption("--no-loadscope-reorder", action="store_true")


def pytest_configure(config):
    """Workers and later runs share what XLA has compiled. `pytest --cache-clear` empties it."""
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("xla")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
        config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation")


def pytest_ignore_collect(collection_path, config):
    """`-m accelerator` imports no other test, since those need further packages."""
    alone = config.option.markexpr.split(" and ")[0] == "accelerator"
    if alone and collection_path.suffix == ".py" and collection_path.parent.name != "accelerator":
        return True
    return None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Give each group to one worker, the large ones first, so that both end at about one time."""
    rank = {name: place for place, name in enumerate(GROUPS)}
    # The manual's tests share nothing, having a process each, so they fill the gap at the end.
    rank["test_manual"] = len(GROUPS) + 1
    items.sort(key=lambda item: rank.get(group_of(item.path), len(GROUPS)))
    for item in items:
        if item.path.stem != "test_manual" and config.pluginmanager.hasplugin("xdist"):
            item.add_marker(pytest.mark.xdist_group(group_of(item.path)))
