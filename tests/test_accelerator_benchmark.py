"""The accelerator benchmark keeps its rows, and its judges can tell a wrong answer."""

import json

import jax
import numpy as np
import pytest

from benchmarks.accelerator import main
from benchmarks.accelerator.rows import ROWS, SMALL
from tests.crosses import usually


def test_a_row_that_is_cut_short_is_recorded_and_fails_the_run(tmp_path):
    with pytest.raises(SystemExit, match="did not finish: dct, alista"):
        main(["dct", "alista", "--small", "--seconds", "0.1", "--output", str(tmp_path / "a.json")])
    rows = json.loads((tmp_path / "a.json").read_text())["rows"]
    assert list(rows) == ["dct", "alista"]
    assert all("cut short" in row["error"] for row in rows.values())


@pytest.mark.parametrize("name", usually(sorted(set(ROWS) - {"alista"}), "lassos"))
def test_a_judge_passes_the_baseline_only_once_it_has_converged(name):
    with jax.enable_x64(False):
        row = ROWS[name](SMALL)
    run = jax.jit(row.baseline.function)
    with jax.enable_x64(row.baseline.double):
        early, late = (
            row.judge(jax.tree.map(np.asarray, run(steps, *row.baseline.arguments)))
            for steps in (1, 12 * row.baseline.steps)
        )
    assert not early.all()
    assert late.all()
