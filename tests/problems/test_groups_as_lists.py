"""Groups that are given as lists of indices."""

import jax
import numpy as np
import pytest

import l1jax
from l1jax import trials
from l1jax.operators import Gradient

A, B, X = np.ones((3, 6)), np.ones(3), np.array([3.0, -1, 4, 1, -5, 9])


@pytest.mark.parametrize(
    "groups",
    [
        [[0, 1], [2, 3, 4, 5]],
        [[5, 0], [3], [1, 4, 2]],
        [[3, 4, 5], [0, 1, 2]],
        np.arange(6).reshape(3, 2).T,
        (range(4), {4, 5}),
        np.array_split(np.arange(6.0), 4),
        np.array([[0], [1, 2, 3, 4, 5]], object),
    ],
)
def test_each_list_is_a_group_with_its_weight(groups):
    weights = np.arange(1.0, len(groups) + 1)
    expected = weights @ [np.linalg.norm(X[list(map(int, group))]) for group in groups]
    for options in ({}, {"analysis": np.eye(6)}):
        problem = l1jax.BasisPursuit(A, B, groups=groups, weights=weights, **options)
        assert problem.objective(X) == pytest.approx(expected)


def test_verdicts_take_lists():
    # The solutions are (1 − t, 0.6·t, 1 − t), and at t = 0 the penalty's slope is 0.6·w₀ − √2.
    matrix, x = [[1, 1 / 0.6, 0], [0, 1 / 0.6, 1]], [1, 0, 1]
    verdict = trials.recovers(matrix, x, groups=[[1], [0, 2]], weights=[[3, 1], [2, 1]])
    assert verdict.decided.all()
    assert verdict.recovered.tolist() == [True, False]


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (
            [[0, 1, 2], [2, 3, 4, 5]],
            r"overlap: index 2 is in groups\[0\] and groups\[1\].*analysis=",
        ),
        ([[0, 1, 2], [2, 3, 4]], "needs a label.*overlap: index 2"),
        ([[0, 1, 1], [2, 3, 4, 5]], r"groups\[0\] repeats the index 1"),
        ([[0, 1], [2, 3, 5]], "gap: index 4 is in no group.*weight 0"),
        ([[1, 2], [3, 4, 5, 6]], "1-based"),
        ([[0, -1], [1, 2, 3, 4]], r"must lie in 0\.\.5"),
        ([[0, 1], [], [2, 3, 4, 5]], r"groups\[1\] must be a flat list of one or more"),
        ([[0, 1.5], [2, 3, 4, 5]], r"groups\[0\] must.*whole-number"),
        ([[0, np.nan], [2, 3, 4, 5]], r"groups\[0\] must.*whole-number"),
    ],
)
def test_what_is_no_partition_is_named(groups, message):
    with pytest.raises(ValueError, match=message):
        l1jax.BasisPursuit(A, B, groups=groups)


def test_traced_lists_are_refused():
    with pytest.raises(ValueError, match="groups must be concrete"):
        jax.jit(lambda groups: l1jax.BasisPursuit(A, B, groups=groups))([[0, 1], [2, 3, 4, 5]])


def test_what_is_valid_as_labels_stays_labels():
    image = Gradient((2, 3), axes=0)

    def objective(groups, weights=None):
        return l1jax.BasisPursuit(image, X, groups=groups, weights=weights).objective(X)

    assert objective([[0, 0, 0], [1, 1, 1]]) == pytest.approx(26**0.5 + 107**0.5)
    assert objective([[1], [2], [0], [3], [4], [5]], np.eye(6)[0]) == pytest.approx(4)
    assert objective(np.arange(6).reshape(2, 3)) == pytest.approx(23)
    for groups in ([[0, 1, 2], [3, 4, 5]], [[0, 1, 2, 3, 4, 5]]):
        with pytest.warns(UserWarning, match="could also be lists of indices"):
            assert objective(groups) == pytest.approx(23)
