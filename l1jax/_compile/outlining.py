"""Compiles the long functions that a program calls once, and not at every call.

XLA inlines all calls, so an operator's products would be compiled for the set-up and the checks of
each solver anew. An outlined program is traced as usual, and then cut at those calls. The host runs
the parts in turn, and any loop around them, so a branch that is not taken is not compiled.
"""

import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from l1jax._compile.programs import Program, has_long_sums, is_staged, program

# A function of fewer operations compiles in less time than a program of its own would add.
LONG = 40

_outlined_names: set[str] = set()
_plans: weakref.WeakKeyDictionary[Any, "_Plan"] = weakref.WeakKeyDictionary()


class Outlined(Program):
    """A program that is outlined in an eager call, if that `pays` for its first argument.

    When another outlined program calls it, it is outlined too.
    """

    def __init__(self, function: Callable[..., Any], pays: Callable[[Any], bool], size: int):
        super().__init__(function, size=size)
        self.pays = pays
        _outlined_names.add(function.__name__)

    def __call__(self, *arguments: Any) -> Any:
        if is_staged() or not self.pays(arguments[0]):
            return super().__call__(*arguments)
        (leaves, structure), memo = jax.tree.flatten(arguments), self.memo(arguments[0])
        types = [getattr(leaf, "aval", None) or jax.typeof(leaf) for leaf in leaves]
        if (key := (structure, jax.enable_x64.value, *types)) not in memo:
            traced = self.trace(*arguments)
            on_a_mesh = any(not each.sharding.mesh.empty for each in types)
            memo[key] = None if on_a_mesh else (traced.jaxpr, traced.out_tree)
        if memo[key] is None:
            return super().__call__(*arguments)
        closed, out_tree = memo[key]
        return jax.tree.unflatten(out_tree, _run(closed, has_long_sums(arguments[0]), *leaves))


def outlined(pays: Callable[[Any], bool] = lambda _: False, size: int = 1) -> Any:
    """Make a function an `Outlined` program. By default it is cut only when its caller is."""
    return functools.partial(Outlined, pays=pays, size=size)


class _Part(NamedTuple):
    function: Callable[..., Sequence[Any]]
    inputs: Sequence[Any]
    outputs: Sequence[Any]


class _Plan(NamedTuple):
    inputs: Sequence[Any]
    parts: list[_Part]
    outputs: Sequence[Any]


def _run(closed: Any, long: bool, *arguments: Any) -> list[Any]:
    """Evaluate a closed jaxpr, part by part. If the whole has `long` sums, so may any part."""
    if (plan := _plans.get(closed)) is None:
        plan = _plans[closed] = _cut(closed.jaxpr)
    values = dict(zip(plan.inputs, (*closed.consts, *arguments), strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for function, inputs, outputs in plan.parts:
        values.update(zip(outputs, function(long, *map(read, inputs)), strict=True))
    return list(map(read, plan.outputs))


def _cut(jaxpr: Any) -> _Plan:
    """Going backwards, each run of plain equations becomes a program with the outputs in use."""
    parts: list[_Part] = []
    plain: list[Any] = []
    used = _variables(jaxpr.outvars)
    used_later = dict(used)

    def end_run() -> None:
        made = _variables([v for equation in plain for v in equation.outvars])
        inputs = [v for v in _variables([v for e in plain for v in e.invars]) if v not in made]
        outputs = [v for v in made if v in used_later]
        if plain:
            part = jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=plain[::-1])
            parts.append(_Part(functools.partial(_call, part, ()), inputs, outputs))
            plain.clear()

    for equation in reversed(jaxpr.eqns):
        if not equation.effects and not any(v in used for v in equation.outvars):
            continue
        used |= _variables(equation.invars)
        if (function := _apart(equation)) is None:
            plain.append(equation)
        else:
            end_run()
            parts.append(_Part(function, equation.invars, equation.outvars))
            used_later = dict(used)
    end_run()
    return _Plan([*jaxpr.constvars, *jaxpr.invars], parts[::-1], jaxpr.outvars)


def _apart(equation: Any) -> Callable[..., Sequence[Any]] | None:
    """How to run a long call, or a loop that has one. None for any other equation."""
    params = equation.params
    if equation.primitive.name == "while" and any(map(_apart, params["body_jaxpr"].eqns)):
        batched = params["cond_jaxpr"].out_avals[0].ndim
        return None if batched else functools.partial(_loop, params)
    if equation.primitive.name == "scan" and any(map(_apart, params["jaxpr"].eqns)):
        has_rows = len(equation.invars) > params["num_consts"] + params["num_carry"]
        return None if has_rows or params["reverse"] else functools.partial(_repeat, params)
    if equation.primitive.name != "jit" or _length(closed := params["jaxpr"]) < LONG:
        return None
    if params["name"] in _outlined_names:
        return functools.partial(_run, closed)
    return functools.partial(_call, closed.jaxpr, closed.consts)


def _loop(params: dict[str, Any], long: bool, *arguments: Any) -> Sequence[Any]:
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    carry: Sequence[Any] = arguments[second:]
    while np.asarray(_run(params["cond_jaxpr"], long, *arguments[:first], *carry)[0]):
        carry = _run(params["body_jaxpr"], long, *arguments[first:second], *carry)
    return carry


def _repeat(params: dict[str, Any], long: bool, *arguments: Any) -> Sequence[Any]:
    constants, carry, rows = (
        arguments[: params["num_consts"]],
        arguments[params["num_consts"] :],
        [],
    )
    for _ in range(params["length"]):
        found = _run(params["jaxpr"], long, *constants, *carry)
        carry = tuple(found[: len(carry)])
        rows.append(found[len(carry) :])
    return [*carry, *map(np.stack, zip(*rows, strict=True))]


def _call(jaxpr: Any, constants: Sequence[Any], long: bool, *arguments: Any) -> Sequence[Any]:
    return _part((constants, arguments), jaxpr=jaxpr, long=long)


def _evaluate(values: tuple[Any, Any], *, jaxpr: Any, long: bool) -> Sequence[Any]:
    return jax.core.eval_jaxpr(jaxpr, values[0], *values[1])


_part = program(_evaluate, size=2, quick=lambda _: True)  # no part is a solver's inner loop


def _length(jaxpr: Any) -> int:
    return sum(1 + sum(map(_length, jaxprs_in_params(each.params))) for each in jaxpr.eqns)


def _variables(atoms: Sequence[Any]) -> dict[Any, None]:
    """An ordered set, so that the same parts come about in every process."""
    return {atom: None for atom in atoms if not isinstance(atom, Literal)}
