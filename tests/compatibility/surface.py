"""Describes the public names and signatures. Run it in a release's checkout to record that one."""

import dataclasses
import enum
import inspect
import json

import l1jax

MODULES = [
    l1jax,
    l1jax.operators,
    l1jax.penalties,
    l1jax.solvers,
    l1jax.trials,
    l1jax.learned,
    l1jax.plot,
]
SPECIAL = {"__call__", "__matmul__", "__rmatmul__", "__mul__", "__rmul__", "__truediv__", "__neg__"}


def signature(function):
    """Each parameter as text: its name, its kind, and its default if it has one."""

    def default(value):
        return getattr(value, "__name__", None) or repr(value)

    return [
        f"{p.name} {p.kind.name}" + ("" if p.default is p.empty else f" {default(p.default)}")
        for p in inspect.signature(function).parameters.values()
    ]


def members(cls):
    own = [base for base in cls.__mro__ if base.__module__.startswith("l1jax")]
    names = {name for base in own for name in vars(base)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    for name in sorted(n for n in names if n[0] != "_" or n in SPECIAL):
        value = getattr(cls, name, None)
        if isinstance(value, enum.Enum):
            yield f"{name} = {value.value}", None
        else:
            yield name, signature(value) if inspect.isroutine(value) else None


def surface():
    """{dotted name: its parameters, or None if it is not called}."""
    found = {}
    for module in MODULES:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            plain = inspect.isclass(value) and issubclass(value, enum.Enum | Warning)
            found[path] = signature(value) if callable(value) and not plain else None
            if inspect.isclass(value):
                found |= {f"{path}.{member}": entry for member, entry in members(value)}
    return found


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in surface().items()]
    print("{\n" + ",\n".join(lines) + "\n}")
