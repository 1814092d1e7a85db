"""Tells whether a checkpoint comes from a run with the same settings.

A fingerprint has `named` settings, which must be equal, and `samples` of what functions and arrays
do, which another machine may round differently.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np


def changed_settings(old: Mapping[str, Any], new: Mapping[str, Any], prefix: str = "") -> str:
    """In words, how the named settings differ; empty if they agree."""
    return "; ".join(
        f"{prefix}{name} was {_brief(old.get(name), new.get(name))} "
        f"and is now {_brief(new.get(name), old.get(name))}"
        for name in {**old, **new}
        if old.get(name) != new.get(name)
    )


def changed_sample(
    old: Mapping[str, Any], new: Mapping[str, Any], room: Callable[[str, np.ndarray], Any]
) -> str:
    """The name of the first sample in both that has moved by more than `room(name, sample)`."""
    for name in (name for name in new if name in old):
        was, now = np.nan_to_num(old[name]), np.nan_to_num(new[name])
        if was.shape != now.shape or np.any(np.abs(was - now) > room(name, now)):
            return name
    return ""


def _brief(value: Any, other: Any) -> str:
    """A value, or for long lists the part where it departs from the other."""
    if not isinstance(value, list) or len(value) <= 8:
        return str(value)
    pairs = zip(value, other or [], strict=False)
    start = next((i for i, (a, b) in enumerate(pairs) if a != b), 0)
    shown = ", ".join(["…"] * (start > 0) + [str(v) for v in value[start : start + 4]])
    return f"[{shown}, …] ({len(value)} points)"
