"""The recipes in docs/migrating.md, as they stand there, against what they translate."""

import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from sklearn.linear_model import Lasso

PAGE = (Path(__file__).parents[1] / "docs/migrating.md").read_text()

# scikit-image 0.26's denoise_tv_chambolle(image, weight=0.1, eps=0, max_num_iter=100_000).
CHAMBOLLE = [
    [0.13028, 0.13028, 0.76382, 0.76382],
    [0.13028, 0.17671, 0.76382, 0.76382],
    [0.14613, 0.32799, 0.57059, 0.76382],
]


def recipe(heading):
    """The names that the code under a heading defines."""
    code = re.search(rf"^#+ {heading}\n.*?^```python\n(.*?)^```", PAGE, re.S | re.M)[1]
    names = {}
    exec("import numpy as np, sklearn.datasets, sklearn.linear_model, l1jax\n" + code, names)
    return names


def test_sample_weights_are_scikit_learns():
    found = recipe("Sample weights")
    peer = Lasso(found["alpha"], tol=1e-12).fit(found["X"], found["y"], sample_weight=found["w"])
    assert 0 < np.count_nonzero(peer.coef_) < 10
    np.testing.assert_allclose(found["ours"], [*peer.coef_, peer.intercept_], atol=1e-5)


def test_an_integer_image_is_scaled_as_in_scikit_image():
    found = recipe("Integer images")
    assert found["image"].dtype == np.uint8
    np.testing.assert_allclose(found["denoised"], CHAMBOLLE, atol=1e-3)


def test_voxel_spacing_divides_each_axis_differences():
    found = recipe("Voxel spacing")
    volume, n = found["volume"], found["volume"].size
    x, units = cp.Variable(n), np.eye(n).reshape(*volume.shape, n)
    slopes = [
        np.diff(units, axis=axis, append=units.take([-1], axis)).reshape(n, n) @ x / step
        for axis, step in enumerate(found["spacing"])
    ]
    variation = cp.sum(cp.norm(cp.vstack(slopes), axis=0))
    objective = cp.sum_squares(x - volume.ravel()) / 2 + found["lam"] * variation
    best = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    x.value = np.ravel(found["smooth"])
    assert objective.value == pytest.approx(best, rel=1e-5)
