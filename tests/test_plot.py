import dataclasses
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats
from matplotlib.colors import to_hex

from l1jax import plot
from l1jax.trials import SweepResult, donoho_tanner


@pytest.fixture(autouse=True)
def _render_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def swept(successes, **grid):
    successes = np.array(successes)
    grid = {name: np.broadcast_to(values, successes.shape) for name, values in grid.items()}
    return SweepResult(grid, successes, 10 - successes, 0 * successes, 1.0 * successes)


def curves(ax):
    return {line.get_label(): line.get_xydata().T.tolist() for line in ax.lines}


def test_recovery_shows_both_supports():
    assert curves(plot.recovery([0, 1.5, 0, 0.1], [0, 2, 0, 0])) == {
        "true": [[1], [2]],
        "recovered": [[1, 3], [1.5, 0.1]],
    }
    assert curves(plot.recovery([0, 3 + 4j], [0, -5]))["recovered"] == [[1], [5]]
    with pytest.raises(ValueError, match=r"\(2, 3\) and \(3,\)"):
        plot.recovery(np.ones((2, 3)), np.ones(3))


def test_convergence_and_layers_count_from_one():
    solution = SimpleNamespace(history=SimpleNamespace(gap=[1, 0.1], objective=[3, 2]))
    ax = plot.convergence({"ISTA": solution})
    assert (curves(ax), ax.get_yscale()) == ({"ISTA": [[1, 2], [1, 0.1]]}, "log")
    _, given = plt.subplots()
    assert plot.convergence(solution, "objective", ax=given) is given
    assert list(curves(given).values()) == [[[1, 2], [3, 2]]]
    assert curves(plot.error_by_layer({"net": [-3, -9]})) == {"net": [[1, 2], [-3, -9]]}
    with pytest.raises(ValueError, match="unroll"):
        plot.convergence({"solved": SimpleNamespace(history=None)})
    with pytest.raises(ValueError, match="one value for each layer"):
        plot.error_by_layer(np.ones((2, 2)))


def test_success_curves_split_by_the_other_parameters():
    result = swept([0, 9, 4, 3, 10, 8], n=40, m=[10] * 3 + [20] * 3, k=[6, 2, 4] * 2)
    assert curves(plot.success_curves({"BP": result})) == {
        "BP, m = 10": [[2, 4, 6], [0.9, 0.4, 0]],
        "BP, m = 20": [[2, 4, 6], [1, 0.8, 0.3]],
    }
    assert curves(plot.success_curves(result, "m"))["k = 4"] == [[10, 20], [0.4, 0.8]]
    ratios = swept([9, 1], n=40, m=10, rho=[0.2, 0.6], k=[2, 6])
    assert list(curves(plot.success_curves(ratios, "k")).values()) == [[[2, 6], [0.9, 0.1]]]
    with pytest.raises(ValueError, match="along"):
        plot.success_curves(result, "sigma")


def test_phase_diagram_puts_each_rate_in_its_cell():
    ax = plot.phase_diagram(swept([1, 9, 10, 7], n=40, m=[10, 10, 20, 20], k=[6, 2, 2, 6]))
    assert [mesh.get_array().ravel().tolist() for mesh in ax.collections] == [[0.9, 0.1], [1, 0.7]]
    corners = np.asarray(ax.collections[1].get_coordinates())
    np.testing.assert_allclose(corners[[0, -1], [0, -1]], [[0.375, 0], [0.625, 0.4]], atol=1e-12)
    delta, rho = curves(ax)["Donoho–Tanner"]
    np.testing.assert_allclose(rho, donoho_tanner(delta))
    with pytest.raises(ValueError, match="share"):
        plot.phase_diagram(swept([1, 2], n=40, m=10, k=2, sigma=[0, 1]))


def test_matplotlib_is_needed_only_to_draw(monkeypatch):
    code = "import sys, l1jax.plot; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[1])
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib.pyplot", None)
        with pytest.raises(ImportError, match=r"l1jax\[plot\]"):
            plot.error_by_layer([1.0])


def test_theory_is_drawn_beside_what_it_predicts():
    ax = plot.error_by_layer({"a": [-1, -2], "b": [-3, -4]}, theory={"b": [-3, -5]})
    assert curves(ax)["b, state evolution"] == [[1, 2], [-3, -5]]
    assert ax.lines[2].get_color() == ax.lines[1].get_color() != ax.lines[0].get_color()
    result = swept([1, 9, 10, 7], n=40, m=[10, 10, 20, 20], k=[6, 2, 2, 6])
    delta, rho = curves(plot.phase_diagram(result, bayes=True))["message passing, true prior"]
    assert np.interp(0.356, delta, rho) == pytest.approx(0.2 / 0.356, abs=0.005)


def test_a_sweep_of_several_estimators_gets_a_panel_for_each():
    counts = {"ℓ1": [9, 1], "HTP": [10, 4], "AMP": [7, 0], "VAMP": [10, 8]}
    results = {name: swept(values, n=40, m=10, k=[2, 6]) for name, values in counts.items()}
    axes = plot.phase_diagram(results)
    drawn = {ax.get_title(): (10 * ax.collections[0].get_array()).ravel().tolist() for ax in axes}
    assert drawn == counts
    assert len(axes[0].figure.axes) == 5  # with one colour bar
    _, given = plt.subplots(2, 2)
    assert list(plot.phase_diagram(results, ax=given)) == list(given.flat)
    with pytest.raises(ValueError, match="4 results, but ax has 1"):
        plot.phase_diagram(results, ax=given[0, 0])


def study(rng):
    """Four methods at four settings, in a grid that is out of order."""
    k, snr = (v.ravel() for v in np.meshgrid([16, 4, 8, 12], [30, 10, 20], indexing="ij"))
    results = {}
    for place, method in enumerate(["oracle", "debiased", "lasso", "OMP"]):
        errors = (1 + place) * k[:, None] * 10 ** (-snr[:, None] / 20) * rng.random((12, 101))
        results[method] = dataclasses.replace(
            swept(rng.integers(0, 11, 12), n=40, m=20, k=k, snr=snr),
            mean_error=errors.mean(1),
            mean_error_se=scipy.stats.sem(errors, 1),
            statistics={"fit": -1.0 * snr},
            standard_errors={"fit": np.ones(12)},
            per_trial={"error": errors},
        )
    return results


def bars(ax, index):
    return np.array(ax.containers[index].lines[2][0].get_segments())[..., 1]


def test_curves_have_means_or_medians_with_their_intervals(rng):
    results = study(rng)
    errors = results["oracle"].per_trial["error"][[4, 5, 3]]  # k = 4, by snr
    ax = plot.curves(results, x="snr", y="error")
    np.testing.assert_allclose(curves(ax)["oracle, k = 4"], [[10, 20, 30], errors.mean(1)])
    interval = scipy.stats.norm.interval(0.95, errors.mean(1), scipy.stats.sem(errors, 1))
    np.testing.assert_allclose(bars(ax, 0).T, interval, 1e-4)
    assert ax.get_yscale() == "log"
    ax = plot.curves(results, "snr", average="median")
    np.testing.assert_allclose(curves(ax)["oracle, k = 4"][1], np.median(errors, 1))
    exact = [scipy.stats.quantile_test(row).confidence_interval(0.95) for row in errors]
    np.testing.assert_allclose(bars(ax, 0), exact)
    ax = plot.curves(results | {"exact": swept([1], n=40, m=20, k=4, snr=10)}, "k", "fit")
    assert curves(ax)["OMP, snr = 20"] == [[4, 8, 12, 16], [-20] * 4]
    for options, message in [
        ({"y": "size"}, "y must be one of.*fit"),
        ({"x": "lam"}, "x must be one of"),
        ({"y": "fit", "average": "median"}, "keep_trials=True"),
        ({"x": "k", "panels": "k"}, "panels must be one of"),
    ]:
        with pytest.raises(ValueError, match=message):
            plot.curves(results, **options)


@pytest.mark.parametrize("draw", [plot.curves, plot.success_curves])
@pytest.mark.parametrize("own_axes", [False, True])
def test_four_methods_at_four_settings_stay_apart(rng, draw, own_axes):
    results = study(rng)
    ax = draw(results, "snr", ax=plt.subplots()[1] if own_axes else None)
    looks = np.reshape(
        [(to_hex(line.get_color()), line.get_linestyle()) for line in ax.lines], (4, 4, 2)
    )
    assert len(set(looks[:, 0, 0])) == len(set(looks[0, :, 1])) == 4
    assert (looks[..., 0] == looks[:, :1, 0]).all()
    assert (looks[..., 1] == looks[:1, :, 1]).all()
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == [*results, "k = 4", "k = 8", "k = 12", "k = 16"]
    ax.figure.canvas.draw()
    legend = ax.get_legend().get_window_extent()
    assert ax.get_window_extent().x1 <= legend.x0 < legend.x1 <= ax.figure.bbox.x1


def test_each_setting_can_have_a_panel(rng):
    results = study(rng)
    axes = plot.curves(results, panels="k")
    assert [ax.get_title() for ax in axes] == ["k = 4", "k = 8", "k = 12", "k = 16"]
    assert all(list(curves(ax)) == list(results) for ax in axes)
    assert curves(axes[3])["lasso"][1] == results["lasso"].mean_error[[1, 2, 0]].tolist()


@pytest.mark.parametrize("peak", [1, 255])
def test_a_colour_image_keeps_its_colours(rng, peak):
    truth = 0.2 + 0.6 * rng.random((6, 5, 3))
    for turn in (np.array, lambda v: np.moveaxis(v, 2, 0)):
        axes = plot.image(peak * turn(truth + 0.01).ravel(), peak * turn(truth))
        for ax, expected in zip(axes, (truth, truth + 0.01, 0.01 * peak), strict=True):
            np.testing.assert_allclose(ax.images[0].get_array(), expected)
        assert axes[1].get_title() == f"estimate, {20 * np.log10(100 * np.ptp(truth)):.1f} dB"
    with pytest.raises(ValueError, match="grey or a colour image"):
        plot.image(np.ones((5, 5, 5)), np.ones((5, 5, 5)))
