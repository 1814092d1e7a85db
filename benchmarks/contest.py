"""Finds a rival's cheapest setting that is accurate enough, and races those calls."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from benchmarks.summary import record
from benchmarks.timing import race, seconds

COUNTS = np.unique(np.geomspace(5, 20_000, 60).astype(int)).tolist()
TOLERANCES = [float(tol) for tol in 10 ** np.arange(-0.5, -14, -0.25)]

Rival = Callable[[Any], np.ndarray]


def cheapest(rival: Rival, settings: Iterable[Any], good: Callable[[np.ndarray], bool]) -> Any:
    """The call at the first good setting, by bisection."""
    settings, low, high = list(settings), -1, 4
    while not good(rival(settings[high])):
        low, high = high, high + 6
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if good(rival(settings[middle])) else (middle, high)
    return functools.partial(rival, settings[high])


def first_good(
    rival: Rival, settings: Iterable[Any], good: Callable[[np.ndarray], bool], limit: float
) -> tuple[Any, float]:
    """The call at the first good setting, or None once one takes `limit`; and the last seconds."""
    for setting in settings:
        call, found = functools.partial(rival, setting), []
        spent = seconds(lambda: found.append(call()))  # noqa: B023
        if good(found[0]):
            return call, spent
        if spent >= limit:
            break
    return None, spent


def row(family: str, name: str, calls: dict[str, Any]) -> list[str]:
    """Our milliseconds, and each peer's time over ours."""
    times = race(calls, 3)
    ours = times.pop("l1jax")
    record(family, name, ours, {peer: t for peer, t in times.items() if not peer.startswith("our")})
    return [name, f"{1e3 * ours:.0f}", ", ".join(f"{k} {t / ours:.1f}" for k, t in times.items())]
