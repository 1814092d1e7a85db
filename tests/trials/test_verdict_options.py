"""Verdicts with nonneg, real, weights and groups, against Clarabel across each transition."""

import functools

import cvxpy as cp
import jax
import numpy as np
import pytest

import l1jax
from l1jax import trials
from l1jax.operators import Dense, Diagonal
from l1jax.trials import recovers
from l1jax.trials.verdicts import decide, interior
from tests.crosses import usually
from tests.reference import draw

M, N = 20, 42


def instance(rng, kind, count):
    """A, the signals, the options, and each entry's group."""
    options, labels = {"nonneg": "nonneg" in kind, "real": "real" in kind}, np.arange(N)
    A = draw(rng, (M // 2, N), True) if "real" in kind else draw(rng, (M, N), "complex" in kind)
    if "groups" in kind:
        labels = options["groups"] = rng.permutation(
            np.append(np.arange(14), rng.integers(0, 14, 28))
        )
    groups = labels.max() + 1
    if "weights" in kind:
        options["weights"] = np.append([0, np.inf], rng.uniform(0.6, 1.6, groups - 2))
    active = rng.random((count, groups)) < rng.uniform(0.05, 0.4, (count, 1))
    active[:, 1] &= "weights" not in kind
    X = draw(rng, (count, N), "complex" in kind) * active[:, labels]
    return A, np.abs(X) * (rng.random(X.shape) < 0.9) if "nonneg" in kind else X, options, labels


def by_clarabel(A, X, options, labels):
    w = options.get("weights", 1) * np.ones(labels.max() + 1)
    z, x = (kind(len(labels), complex=np.iscomplexobj(X)) for kind in (cp.Variable, cp.Parameter))
    rules = [A @ z == A @ x, *(z[labels == g] == 0 for g in np.flatnonzero(np.isinf(w)))]
    value = sum(w[g] * cp.norm(z[labels == g]) for g in np.flatnonzero(np.isfinite(w) & (w > 0)))
    problem, found = (
        cp.Problem(cp.Minimize(value), rules + [z >= 0 for _ in range(options["nonneg"])]),
        [],
    )
    for signal in X:
        sizes = np.sqrt(np.bincount(labels, np.abs(signal) ** 2))[labels]
        x.value = signal / np.where(sizes > 0, sizes, 1)
        problem.solve(cp.CLARABEL)
        found.append(np.abs(z.value - x.value).max())
    return np.array(found)


def assert_agrees(verdict, errors, decided):
    """Clarabel's own error grows near a tie, where it cannot judge."""
    clear, known = (errors < 1e-5) | (errors > 1e-3), np.asarray(verdict.decided)
    assert 0.15 < np.mean(errors < 1e-5) < 0.85
    assert clear.mean() > 0.97
    np.testing.assert_array_equal(verdict.recovered[clear & known], errors[clear & known] < 1e-5)
    assert known.mean() >= decided


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    "kind",
    usually(
        ["nonneg", "real", "weights", "groups", "complex groups", "nonneg groups weights"],
        "real",
        "nonneg groups weights",
    ),
)
def test_500_trials_across_the_transition(rng, kind):
    A, X, options, labels = instance(rng, kind, 500)
    assert_agrees(recovers(A, X, **options), by_clarabel(A, X, options, labels), 0.995)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("kind", ["nonneg", "real weights", "groups"])
def test_the_matrix_free_search(rng, kind, monkeypatch):
    monkeypatch.setattr(decide, "SMALL_GENERAL", 0)
    A, X, options, labels = instance(rng, kind, 60)
    verdict = recovers(Diagonal(np.full(len(A), 2.0)) @ Dense(A), X, **options)
    assert_agrees(verdict, by_clarabel(A, X, options, labels), 0.8)


def test_a_signal_that_the_options_rule_out_has_failed():
    for x, options in (
        ([-1, 0], {"nonneg": True}),
        ([1j, 0], {"real": True}),
        ([1, 0], {"weights": [np.inf, 1]}),
    ):
        assert repr(recovers(np.eye(2), x, **options)) == "Verdict(failed)"


@pytest.mark.exhaustive
def test_the_nonnegative_transition_lies_on_its_curve():
    result = trials.sweep(
        {"n": 400, "m": 60, "k": range(11, 25, 2)},
        80,
        key=jax.random.key(0),
        signal=lambda key, n, k: abs(trials.sparse_signal(key, n, k)),
        problem=functools.partial(l1jax.BasisPursuit, nonneg=True),
        solver=recovers,
        progress=False,
    )
    assert not result.undecided.any()
    expected = trials.donoho_tanner(60 / 400, "nonneg")
    assert result.transition().midpoint / 60 == pytest.approx(expected, abs=0.02)


def test_what_single_precision_cannot_decide_goes_on_in_double(rng, monkeypatch):
    monkeypatch.setattr(interior, "SINGLE_FROM", 0)
    A, X, options, labels = instance(rng, "plain", 60)
    A, X, labels = A[:, 1:], X[:, 1:], labels[:-1]
    mixing = np.linalg.qr(draw(rng, (M, M)))[0]
    stack = np.stack([A, mixing * np.geomspace(1, 1e-6, M) @ A] * 30)
    assert_agrees(recovers(stack, X), by_clarabel(A, X, options, labels), 1)
