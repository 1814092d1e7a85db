import doctest
import importlib
import inspect
import pkgutil
import subprocess
import sys

import pytest

import l1jax
from tests.compatibility.surface import MODULES


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_every_public_name_has_a_docstring(module):
    for name in module.__all__:
        value = getattr(module, name)
        assert value.__doc__, name
        assert not value.__doc__.startswith(f"{name}("), name  # what dataclasses make up
        for member, item in vars(value).items() if inspect.isclass(value) else ():
            if member[0] != "_" and (inspect.isfunction(item) or isinstance(item, property)):
                assert inspect.getdoc(getattr(value, member)), f"{name}.{member}"


def test_docstring_examples():
    names = [module.name for module in pkgutil.walk_packages(l1jax.__path__, "l1jax.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 10
    assert not any(result.failed for result in results)


IMPORT = """
import sys, jax
before = dict(jax.config.values)
import l1jax
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "pywt"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
assert jax.device_count("cpu") == 3
"""


def test_importing_changes_no_setting_and_starts_no_backend():
    subprocess.run([sys.executable, "-c", IMPORT], check=True)
