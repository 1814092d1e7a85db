"""Every experiment at a tiny size, and the papers' own numbers at theirs."""

import re
from pathlib import Path

import numpy as np
import pytest

from examples.papers import chen_tables, harness, yang_zhang_models, yang_zhang_solvers
from examples.papers.__main__ import EXPERIMENTS, main
from examples.papers.chen_printed import PRINTED
from l1jax import trials

pytestmark = pytest.mark.manual


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_each_experiment_writes_its_results(name, tmp_path):
    main([name, "--tiny", "--output", str(tmp_path)])
    text = (tmp_path / "tiny" / f"{name}.md").read_text(encoding="utf-8")
    rows = [line for line in text.splitlines() if line.startswith("|")]
    assert len(rows) > 2
    assert len({row.count("|") for row in rows}) == 1
    assert not re.search(r"\b(inf|nan)\b", text)
    assert (tmp_path / "tiny" / f"{name}.png").exists() == ("table" not in name)


def test_an_unknown_name_lists_the_known(capsys):
    with pytest.raises(SystemExit):
        main(["chen-table-7"])
    assert "chen-table-6" in capsys.readouterr().err


def test_only_public_names_are_used():
    for path in Path(harness.__file__).parent.glob("*.py"):
        text = path.read_text(encoding="utf-8")
        assert not re.search(r"(?<!self)\._[a-z]|from l1jax\.\w+\.", text), path


@pytest.mark.parametrize("theta", [1, 3, 5])
def test_chens_dadm_steps_and_nesta_errors(theta):
    def mean(method, noisy, key):
        setting = (trials.partial_dct, (2048, 8192, 164), theta, noisy, method)
        return np.mean([chen_tables.trial(*setting, seed)[key] for seed in range(3)])

    steps, error = PRINTED[1][theta, 8192, 4, "DADM"][4], PRINTED[3][theta, 8192, 4, "NESTA"][0]
    assert mean("DADM", False, "steps") == pytest.approx(steps, rel=0.2)
    assert mean("NESTA", True, "l2") == pytest.approx(error, rel=0.25)


def test_yang_and_zhangs_dadm_steps(tmp_path):
    run, solver = harness.Run("", "quick", tmp_path), yang_zhang_solvers.SOLVERS["DADM"]
    cases = [yang_zhang_solvers.instance(run, "lasso", (0.3, 0.2), seed) for seed in range(3)]
    results = [harness.measure(*case, solver, tol=5e-4, stop="change") for case in cases]
    assert harness.average(results)["steps"] == pytest.approx(68.3, rel=0.2)


def test_only_l1l1_survives_five_per_cent_of_impulses(tmp_path):
    run = harness.Run("", "quick", tmp_path)
    _, errors = yang_zhang_models.model_errors(run, None, 0.05, ["ℓ1/ℓ1", "BPDN", "lasso"])
    assert errors["ℓ1/ℓ1"].min() < 1e-6
    assert min(errors["BPDN"].min(), errors["lasso"].min()) > 0.3
