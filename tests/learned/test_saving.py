import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.sparse

import l1jax
from l1jax import _files
from l1jax._pytree import Pytree
from l1jax.learned import ALISTA, LAMP, LISTA, LISTACPSS, Unrolled, load, save
from l1jax.operators import Diagonal, FunctionOperator, PartialDCT, Sparse, hstack
from tests.drivers.differences import direction
from tests.learned import own  # noqa: F401 (a sample needs its solver)
from tests.reference import draw

HERE = Path(__file__).parent

IN_A_NEW_PROCESS = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
import l1jax, sys
np.save(sys.argv[2], l1jax.learned.load(sys.argv[1])(np.arange(6.0)))
"""


def unrolled(A):
    return Unrolled(l1jax.BPDN(A, np.ones(6), 0.1, nonneg=True), l1jax.solvers.DualADM(), 3)


def test_a_new_process_gives_identical_output(rng, tmp_path):
    net = LISTACPSS(draw(rng, (6, 12)), 3)
    net = net.with_parameters(direction(rng, net.parameters))
    save(tmp_path / "net.npz", net)
    files = [tmp_path / "net.npz", tmp_path / "x.npy"]
    subprocess.run(
        [sys.executable, "-c", IN_A_NEW_PROCESS, *files], check=True, cwd=HERE.parents[1]
    )
    assert np.array_equal(np.load(files[1]), net(np.arange(6.0)))
    assert np.load(files[1]).any()


def test_every_kind_of_network_comes_back_whole(rng, tmp_path):
    A = draw(rng, (6, 12))
    transform = PartialDCT(12, np.arange(6)) @ Diagonal(rng.uniform(1, 2, 12))
    composite = hstack([2 * transform, Sparse(scipy.sparse.eye(6))])
    for net in (LISTA(A, 3, tied=False), LAMP(A + 1j, 3), ALISTA(A, 3), unrolled(composite)):
        net = net.with_parameters(direction(rng, net.parameters))
        save(tmp_path / "net", net)
        loaded = load(tmp_path / "net")
        assert jax.tree.structure(loaded) == jax.tree.structure(net)
        for a, b in zip(jax.tree.leaves(loaded), jax.tree.leaves(net), strict=True):
            np.testing.assert_array_equal(a, b, strict=True)


@pytest.mark.parametrize("name", ["lista", "alista", "lamp", "unrolled"])
def test_version_1_files_keep_their_meaning(name):
    with np.load(HERE / "version_1" / "outputs.npz") as outputs:
        actual = load(HERE / "version_1" / f"{name}.npz")(outputs["b"])
        np.testing.assert_allclose(actual, outputs[name], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("version", "name", "recorded"),
    [
        (1, "real_operators", "operator_outputs"),
        (1, "complex_operators", "operator_outputs"),
        (4, "pytree", "outputs"),
        (5, "penalty", "outputs"),
        (5, "picture", "picture_outputs"),
        (6, "terms", "outputs"),
        (6, "filters", "picture_outputs"),
        (6, "picture", "picture_outputs"),
        (6, "arrays", "picture_outputs"),
    ],
)
def test_saved_operators_keep_their_meaning(version, name, recorded):
    folder = HERE / f"version_{version}"
    assert _files.read(folder / f"{name}.npz", "network", 99)[0] == version
    with np.load(folder / f"{recorded}.npz") as outputs:
        actual = load(folder / f"{name}.npz")(outputs["b"])
        assert outputs[name].any()
        np.testing.assert_allclose(actual, outputs[name], rtol=1e-9, atol=1e-12)


def test_no_two_of_our_classes_share_the_name_that_a_file_holds():
    classes = [Pytree]
    for cls in classes:
        classes += [sub for sub in cls.__subclasses__() if sub.__module__.startswith("l1jax.")]
    assert len({cls.__name__ for cls in classes}) == len(set(classes))


def test_code_is_refused_and_the_old_file_survives(rng, tmp_path):
    path = tmp_path / "net"
    save(path, ALISTA(draw(rng, (6, 12)), 3))
    with pytest.raises(TypeError, match=r"net\.problem\.A\.function.*without pickle"):
        save(path, unrolled(FunctionOperator(lambda x: x[:6], (6, 12), norm=1)))
    assert isinstance(load(path), ALISTA)
    assert list(tmp_path.iterdir()) == [path]


def test_bad_files_are_refused(tmp_path):
    good, path = HERE / "version_1" / "alista.npz", tmp_path / "net"
    _, header, arrays = _files.read(good, "network", 1)
    for contents, message in [
        (("network", 99, header, arrays), "Upgrade l1jax"),
        (("network", 2, header, arrays), "version 2, which no release wrote"),
        (("sweep", 1, header, arrays), "not a network"),
        (("network", 1, header, {}), "no network"),
        (("network", 1, header | {"class": "os.system"}, arrays), "needs the class os.system"),
        (("network", 1, header | {"class": "LAMP"}, arrays), "has the fields"),
    ]:
        _files.write(path, *contents)
        with pytest.raises(ValueError, match=message):
            load(path)
    path.write_bytes(good.read_bytes()[:-100])
    with pytest.raises(ValueError, match="truncated"):
        load(path)
