"""A call that a released version accepted is still accepted, and means the same."""

import json
from pathlib import Path

import pytest

from tests.compatibility.surface import surface

RELEASES = sorted(Path(__file__).parent.glob("*.json"))
# None shows a bar only for a long solve on a terminal. The result is the same.
NEW_DEFAULTS = {("l1jax.solve", "progress KEYWORD_ONLY False"): "progress KEYWORD_ONLY None"}
# Hooks of solvers that only saved time. The changelog says what takes their place.
HOOKS = (".opening", ".shortcut", ".side_by_side", ".staged")


def breaks(released, current):
    """What a program written against `released` would miss."""
    for name, old in released.items():
        if name.endswith(HOOKS):
            continue
        if name not in current:
            yield f"{name} is gone"
        elif old is not None:
            old, new = [NEW_DEFAULTS.get((name, p), p) for p in old], current[name] or []
            for position, parameter in enumerate(old):
                by_name = "KEYWORD_ONLY" in parameter or "VAR_KEYWORD" in parameter
                places = new if by_name else new[position : position + 1]
                if not any(f"{p} ".startswith(f"{parameter} ") for p in places):
                    yield f"{name} has lost {parameter}"
            for parameter in new:
                if parameter not in old and len(parameter.split()) == 2 and "VAR_" not in parameter:
                    yield f"{name} now requires {parameter}"


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_no_released_name_or_parameter_has_gone(release):
    released = json.loads(release.read_text())
    assert len(released) > 300
    assert not list(breaks(released, surface()))


A, B, C = "a POSITIONAL_OR_KEYWORD", "b POSITIONAL_OR_KEYWORD 1", "c KEYWORD_ONLY 2"


@pytest.mark.parametrize(
    ("current", "count"),
    [
        ({"f": [A, B, "d KEYWORD_ONLY None", C]}, 0),
        ({}, 1),
        ({"f": [A, B]}, 1),
        ({"f": [B, A, C]}, 2),
        ({"f": [A, B + "0", C]}, 1),
        ({"f": [A, B, C, "d KEYWORD_ONLY"]}, 1),
    ],
)
def test_the_comparison_notices_each_kind_of_break(current, count):
    assert len(list(breaks({"f": [A, B, C]}, current))) == count
