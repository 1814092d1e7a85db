"""Runs any benchmark's calls as users with their own `jit` do, with the problem as its argument."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax

import l1jax
from l1jax._pytree import batch_axes

_solve = l1jax.solve


def _mapped(problem: l1jax.Problem, **options: Any) -> l1jax.Solution:
    return jax.vmap(functools.partial(_solve, **options), (batch_axes(problem),))(problem)


@functools.cache
def _jitted(function: Callable[..., Any], *solver: Any, **options: Any) -> Any:
    return jax.jit(lambda problem: function(problem, *solver, **options))


def _under_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda problem, *solver, **options: _jitted(function, *solver, **options)(problem)


@contextlib.contextmanager
def jitted(mapped: bool = False) -> Iterator[None]:
    """Inside, each solve is jitted. If it is `mapped`, a batch is `jit(vmap(solve))`."""
    functions = {name: getattr(l1jax, name) for name in ("solve", "solve_batch", "solve_path")}
    functions |= {"solve_batch": _mapped} if mapped else {}
    eager = {name: getattr(l1jax, name) for name in functions}
    vars(l1jax).update({name: _under_jit(function) for name, function in functions.items()})
    try:
        yield
    finally:
        vars(l1jax).update(eager)
