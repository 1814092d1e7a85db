import jax
import numpy as np
import pytest
from scipy import stats

from l1jax import trials
from tests.reference import draw

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 400)


def test_sparse_signals_have_k_normal_entries_anywhere():
    k = np.arange(len(KEYS)) % 21
    x = np.asarray(
        jax.jit(jax.vmap(trials.sparse_signal, (0, None, 0)), static_argnums=1)(KEYS, 20, k)
    )
    np.testing.assert_array_equal(np.count_nonzero(x, axis=1), k)
    assert stats.kstest(x[x != 0], "norm").pvalue > 1e-3
    assert stats.chisquare(np.count_nonzero(x, axis=0)).pvalue > 1e-3
    with pytest.raises(ValueError, match="21 of 20"):
        trials.sparse_signal(KEY, 20, 21)


def test_theta_sets_the_dynamic_range_and_complex_phases_are_uniform():
    x = jax.jit(lambda: trials.sparse_signal(KEY, 3000, 2000, theta=3, dtype=np.complex64))()
    assert x.dtype == np.complex64
    x = np.asarray(x)[np.flatnonzero(x)]
    assert stats.kstest(np.log10(abs(x)), stats.uniform(0, 3).cdf).pvalue > 1e-3
    assert stats.kstest(np.angle(x), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 1e-3


def test_bernoulli_signals_have_their_density():
    x = np.asarray(jax.jit(lambda: trials.bernoulli_signal(KEY, (50, 200), 0.1))())
    assert x.shape == (50, 200)
    assert stats.binomtest(int(np.count_nonzero(x)), x.size, 0.1).pvalue > 1e-3
    assert stats.kstest(x[x != 0], "norm").pvalue > 1e-3


def test_gaussian_ensembles():
    plain, unit, rows = jax.jit(
        lambda: (
            trials.gaussian(KEY, 30, 50),
            trials.gaussian(KEY, 30, 50, unit_columns=True),
            trials.orthonormal_gaussian(KEY, 30, 50),
        )
    )()
    assert stats.kstest(np.ravel(plain.matrix), "norm").pvalue > 1e-3
    np.testing.assert_allclose(np.linalg.norm(unit.matrix, axis=0), 1)
    assert (rows.orthonormal_rows, plain.orthonormal_rows) == (True, False)
    np.testing.assert_allclose(np.inner(rows.matrix, rows.matrix), np.eye(30), atol=1e-14)


@pytest.mark.parametrize("ensemble", [trials.partial_dct, trials.partial_fft, trials.partial_wht])
def test_partial_transforms_draw_distinct_rows_evenly(ensemble):
    A = jax.jit(jax.vmap(lambda key: ensemble(key, 5, 16)))(KEYS)
    assert (type(A).__name__.lower(), A.shape) == (ensemble.__name__.replace("_", ""), (5, 16))
    assert (np.diff(np.asarray(A.rows)) > 0).all()
    assert stats.chisquare(np.bincount(np.ravel(A.rows), minlength=16)).pvalue > 1e-3
    with pytest.raises(ValueError, match="m=17 and n=16"):
        ensemble(KEY, 17, 16)


def test_noise_has_the_size_asked_for(rng):
    b = 3 + draw(rng, 2000)
    by_sigma, by_snr, impulses = np.array(
        jax.jit(
            lambda: (
                trials.add_white_noise(KEY, b, 0.5) - b,
                trials.add_white_noise(KEY, b, snr=40) - b,
                trials.add_impulsive_noise(KEY, b, 0.05) - b,
            )
        )()
    )
    assert stats.kstest(by_sigma / 0.5, "norm").pvalue > 1e-3
    assert np.linalg.norm(b - b.mean()) / np.linalg.norm(by_snr) == pytest.approx(100)
    np.testing.assert_allclose(abs(impulses[impulses != 0]), np.full(100, abs(b).max()))
    assert 30 < (impulses > 0).sum() < 70
    with pytest.raises(ValueError, match="exactly one"):
        trials.add_white_noise(KEY, b, 0.5, snr=40)


def test_error_measures():
    truth = np.array([[3, 4j], [0, 0]])
    x = np.array([[3, 0j], [0, 2]])
    np.testing.assert_allclose(trials.relative_error(x, truth), [4 / 5, 2])
    np.testing.assert_allclose(trials.l1_error(x, truth), [4 / 7, 2])
    np.testing.assert_allclose(trials.max_error(x, truth), [4, 2])
    assert trials.nmse_db(x, truth) == pytest.approx(10 * np.log10(20 / 25))


def test_the_transition_matches_its_parametric_form():
    z = np.array([0.2, 0.7, 1.5, 3.0])
    density, tail = stats.norm.pdf(z), stats.norm.sf(z)
    for signals, sides in (("real", 2), ("nonneg", 1)):
        delta = sides * density / (z + sides * (density - z * tail))
        rho = 1 - z * tail / density
        np.testing.assert_allclose(trials.donoho_tanner(delta, signals), rho, atol=1e-6)
    with pytest.raises(ValueError, match="m/n"):
        trials.donoho_tanner(100)


def test_the_complex_transition_matches_a_simulated_descent_cone(rng):
    density = 0.4 * trials.donoho_tanner(0.4, "complex")
    size, tau = abs(draw(rng, 100_000, True)), np.linspace(0.5, 2, 60)
    excess = (np.maximum(size - tau[:, None], 0) ** 2).mean(1)
    dimension = np.min(density * (2 + tau**2) + (1 - density) * excess) / 2
    assert dimension == pytest.approx(0.4, abs=3e-3)
