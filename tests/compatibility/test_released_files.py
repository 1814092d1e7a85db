"""The files that release 5161109 wrote, by `samples.py`, open whole."""

import json
import re
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

from l1jax import _files, learned
from tests.compatibility import samples
from tests.learned import training_process
from tests.trials import sweep_process

FOLDER = Path(__file__).with_name("5161109")
NETWORKS = sorted(FOLDER.glob("networks/*.npz"))

# Those that can be saved: no operator that holds code, and no solver that cannot be unrolled.
CLASSES = """
    ALISTA LAMP LISTA LISTACPSS LVAMP Unrolled
    BasisPursuit BPDN L1L1 Lasso RelaxedBPDN Groups
    CGD DualADM FISTA FPC ISTA NESTA PlugAndPlay PrimalADM ProjectionADMM Proximity SpaRSA SPGL1
    Convolution Dense Diagonal Gradient Identity PartialDCT PartialFFT PartialWHT Sampling Sparse
    UndecimatedWavelet Wavelet Adjoint Conjugate HStack Product Repeated Scaled Sum VStack
"""


def contents(path, kind, version):
    found, header, arrays = _files.read(path, kind, 99)
    assert found == version
    return header, arrays


def test_the_samples_hold_every_class():
    headers = json.dumps([contents(path, "network", 4)[0] for path in NETWORKS])
    assert set(CLASSES.split()) <= set(re.findall(r'"class": "(\w+)"', headers))


@pytest.mark.parametrize("path", NETWORKS, ids=lambda path: path.stem)
def test_a_network_has_its_class_and_every_array_and_can_be_saved_again(path, tmp_path):
    (header, arrays), net = contents(path, "network", 4), learned.load(path)
    assert type(net).__name__ == header["class"].split(".")[-1]
    leaves = jax.device_get(jax.tree.leaves(net))
    for name, array in arrays.items():
        assert any(np.array_equal(array, leaf) for leaf in leaves), name
    learned.save(tmp_path / "net", net)
    jax.tree.map(np.testing.assert_array_equal, learned.load(tmp_path / "net"), net)


@pytest.mark.parametrize("path", NETWORKS, ids=lambda path: path.stem)
def test_a_network_gives_what_it_gave(path):
    with np.load(FOLDER / "outputs.npz") as outputs:
        assert outputs[path.stem][-1].any()
        found = learned.load(path).iterates(outputs["b"])
        np.testing.assert_allclose(found, outputs[path.stem], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "run"), [("verdicts", sweep_process.run), ("comparison", samples.compare)]
)
def test_a_sweep_keeps_its_tallies_and_goes_on(name, run, tmp_path):
    path = shutil.copy(FOLDER / f"{name}.npz", tmp_path)
    _, saved = contents(path, "sweep checkpoint", 2)

    def tally(result, field):
        parts = [result] if name == "verdicts" else [result["fista"], result["ista"]]
        return np.squeeze(np.transpose([getattr(part, field) for part in parts]))

    with pytest.raises(ValueError, match=f"already holds {samples.TRIALS} trials"):
        run(samples.TRIALS - 1, checkpoint=path)
    opened = run(samples.TRIALS, checkpoint=path)
    for field in ("successes", "undecided"):
        np.testing.assert_array_equal(tally(opened, field), saved[field])
    np.testing.assert_allclose(tally(opened, "mean_steps"), saved["steps"] / samples.TRIALS)
    resumed, whole = run(2 * samples.TRIALS, checkpoint=path), run(2 * samples.TRIALS)
    for field in ("successes", "failures"):
        np.testing.assert_array_equal(tally(resumed, field), tally(whole, field))
    if name == "comparison":
        np.testing.assert_allclose(tally(opened, "mean_error"), saved["error"] / samples.TRIALS)
        np.testing.assert_allclose(tally(resumed, "mean_error"), tally(whole, "mean_error"), 1e-3)


def test_a_training_goes_on_from_where_it_stopped(tmp_path):
    path, drawn = shutil.copy(FOLDER / "training.npz", tmp_path), []
    losses = contents(path, "training checkpoint", 1)[1]["losses"]
    assert len(losses) == samples.STEPS_TAKEN
    net, log = samples.train(
        lambda key: drawn.append(0) or training_process.sample(key), checkpoint=path
    )
    assert len(drawn) == 2 + len(log.loss) - len(losses)
    np.testing.assert_array_equal(log.loss[: len(losses)], losses)
    for found, expected in zip(*map(jax.tree.leaves, ((net, log), samples.train())), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)
