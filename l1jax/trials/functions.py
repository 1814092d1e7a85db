"""Calls a user's function with the parts of a trial that it asks for by name."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._compile.callback import NEEDS_NUMPY, on_host
from l1jax._linalg.arithmetic import norm
from l1jax._pytree import Pytree, leaf, static
from l1jax._repeatable import require_repeatable
from l1jax.operators import Operator
from l1jax.operators.repeated import Repeated

DRAWN = ("A", "b", "truth", "sigma", "epsilon", "snr")
# What each kind of function gets first, and all that it may ask for beside the grid's values.
LEADING = {"problem": ("A", "b"), "solver": ("problem",), "statistic": ("x", "truth")}
OFFERED = {"problem": DRAWN, "solver": ("problem", *DRAWN), "statistic": ("x", "problem", *DRAWN)}

_UNTRACEABLE = (*NEEDS_NUMPY, jax.errors.NonConcreteBooleanIndexError)


class Drawn(Pytree):
    """What a trial drew, with its vectors flat. In a chunk, what no function asks for is None."""

    A: Operator | None
    b: Array | None = leaf(1)
    truth: Array | None = leaf(1)
    sigma: Array | None
    epsilon: Array | None
    snr: Array | None
    signals: int = static()  # how many joint signals, or 0 for a single one

    @classmethod
    def of(cls, A: Operator, x: Array, clean: Array, b: Array) -> Self:
        """From the signal, and its measurements without and with noise."""
        size = norm(b - clean)
        snr = 20 * jnp.log10(norm(clean - clean.mean()) / size)
        return cls(A, b.ravel(), x.ravel(), size / b.size**0.5, size, snr, len(x) * (x.ndim == 2))

    def only(self, names: Collection[str]) -> Self:
        """Without the other parts."""
        return self._replace(**{name: None for name in DRAWN if name not in names})

    def by_name(self, flat: bool = False) -> dict[str, Any]:
        """Joint signals are rows, or if `flat` they lie end to end and A acts on them all."""
        parts = {name: value for name in DRAWN if (value := getattr(self, name)) is not None}
        if self.signals and flat and "A" in parts:
            parts["A"] = Repeated(parts["A"], self.signals)
        if self.signals and not flat:
            parts |= {k: parts[k].reshape(self.signals, -1) for k in parts.keys() & {"b", "truth"}}
        return parts


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Function:
    """An estimator or a statistic, with the names of what it gets by position and by keyword."""

    function: Callable[..., Any]
    leading: tuple[str, ...]
    named: tuple[str, ...]

    @classmethod
    def of(cls, function: Callable[..., Any], role: str, grid: Collection[str]) -> Self:
        """An argument with a default keeps that, as in `lambda problem, k=k`."""
        leading = leading_names(function, role, grid)
        named = tuple(name for name, needed in keywords(function, len(leading)).items() if needed)
        return cls(function, leading, named)

    @property
    def names(self) -> tuple[str, ...]:
        """All that it asks for."""
        return *self.leading, *self.named

    def __call__(
        self, known: Mapping[str, Any], title: str, read: Callable[[Any], Any], like: Any
    ) -> Any:
        """`read` of its result.

        If JAX cannot trace it, it gets NumPy arrays and Python's numbers on the host. The result
        then has the size and the type of the vector `like`.
        """
        given = {name: known[name] for name in self.names}
        try:
            found = self._apply(self.function, given)
        except (TypeError, ValueError, IndexError) as error:
            if not (isinstance(error, _UNTRACEABLE) or self._needs_numbers(given, error)):
                raise
        else:
            remedy = "Draw them with jax.random from a fixed key, or once, outside the function."
            require_repeatable(self.function, lambda f: self._apply(f, given), title, remedy, 2)
            return read(found)

        def untraced(given: dict[str, Any]) -> Any:
            numbers = {name: v.item() for name, v in given.items() if _is_number(v)}
            with np.errstate(all="ignore"):  # as in JAX, 0/0 is NaN without a warning
                found = read(self._apply(self.function, given | numbers))
            return getattr(found, "x", found)

        _inputs.require_cpu(f"{title}, which JAX cannot trace,")
        return on_host(untraced, jax.tree.map(jnp.asarray, given), like.size, like.dtype)

    def _apply(self, function: Callable[..., Any], given: Mapping[str, Any]) -> Any:
        return function(*map(given.get, self.leading), **{k: given[k] for k in self.named})

    def _needs_numbers(self, given: dict[str, Any], error: Exception) -> bool:
        """Whether tracing the numbers caused the error. Code objects to that in many ways."""
        traced = {k: v for k, v in given.items() if _is_number(v) and _inputs.is_traced(v)}
        if not traced:
            return False
        ones = {name: np.ones((), value.dtype).item() for name, value in traced.items()}
        try:
            jax.eval_shape(lambda: self._apply(self.function, given | ones))
        except (TypeError, ValueError, IndexError) as other:
            return str(other) != str(error)
        return True


def _is_number(value: Any) -> bool:
    return getattr(value, "shape", None) == ()


def leading_names(function: Any, role: str, grid: Collection[str]) -> tuple[str, ...]:
    """What its first arguments stand for: what they are called, or else what is usual there."""
    usual, parameters = LEADING[role], _parameters(function)
    if parameters is None:
        return usual
    first = [p for p in parameters if p.kind < p.VAR_POSITIONAL][: len(usual)]
    names = [p.name for p in first]
    chosen = []
    for place, parameter in enumerate(first):
        known = parameter.name in OFFERED[role] or (place > 0 and parameter.name in grid)
        if known and parameter.name != usual[place] and parameter.default is not parameter.empty:
            break
        chosen.append(parameter.name if known else usual[place])
    if any(p.kind == p.VAR_POSITIONAL for p in parameters):
        chosen += usual[len(chosen) :]
    # `lambda x_hat, x` and `lambda a, b` only name the usual pair in another way.
    return usual if len(set(chosen)) < len(chosen) or names == ["a", "b"] else tuple(chosen)


def keywords(function: Callable[..., Any], leading: int) -> Mapping[str, bool]:
    """The names that a function takes after its leading arguments, and whether each is required."""
    bound = function.keywords if isinstance(function, functools.partial) else {}
    return {
        p.name: p.default is p.empty
        for place, p in enumerate(_parameters(function) or ())
        if p.kind == p.KEYWORD_ONLY or (p.kind == p.POSITIONAL_OR_KEYWORD and place >= leading)
        if p.name not in bound
    }


def _parameters(function: Any) -> list[inspect.Parameter] | None:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # it has no signature
        return None
