"""Parametrised cases of which a plain run takes a few. The rest are marked `exhaustive`."""

import itertools

import pytest

from tests.reference import MODELS, OPTIONS


def usually(cases, *usual):
    """All the cases, for `parametrize`. A tuple is a value for each of its names."""
    cases = list(cases)
    assert all(case in cases for case in usual), usual
    return [
        pytest.param(
            *(case if isinstance(case, tuple) else [case]),
            marks=() if case in usual else pytest.mark.exhaustive,
        )
        for case in cases
    ]


def models_and_options(*usual):
    """Each model with each option. A plain run pairs `MODELS` with these, which are all five."""
    assert sorted(usual) == sorted(OPTIONS)
    return usually(itertools.product(MODELS, OPTIONS), *zip(MODELS, usual, strict=True))
