"""Brings a problem's options and its `penalty=` to one form: a single penalty, on x or on Dx.

The options `weights`, `groups` and `analysis` are one ℓ1 term. Terms on x are merged where their
sum has a known proximity operator. If several are left, D stacks their operators, and the penalty
has a block for each.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._linalg.arithmetic import divide
from l1jax.operators.base import Operator
from l1jax.operators.convert import in_precision
from l1jax.operators.diagonal import Identity
from l1jax.operators.repeated import Repeated
from l1jax.operators.stack import VStack
from l1jax.problems.bounds import Bounds, are_cones
from l1jax.problems.groups import Chain, Groups
from l1jax.problems.penalties.base import Penalty, Term, gives, terms_of, with_arrays
from l1jax.problems.penalties.blocks import PerBlock
from l1jax.problems.penalties.l1_ball import L1Ball
from l1jax.problems.penalties.named import L1, ElasticNet, SparseGroup, is_extended
from l1jax.problems.reading import read_analysis, read_penalty


class Form(NamedTuple):
    """A problem's fields of these names. The weights include the coefficients."""

    weights: Array | None
    groups: Groups | None
    analysis: Operator | None
    own_penalty: Penalty | None


def read_terms(penalty: Any, weights: Any, groups: Any, analysis: Any, A: Operator) -> list[Term]:
    """The terms that `penalty=` and the options stand for."""
    if penalty is None:
        penalty = L1()
    if not isinstance(penalty, Penalty):
        raise TypeError(
            "penalty must be an instance of a l1jax.penalties.Penalty, such as ElasticNet(0.1), "
            f"not {penalty!r}."
        )
    if analysis is not None:
        penalty = penalty @ read_analysis(analysis, A)
    terms = list(terms_of(penalty))
    for name, value in {"weights": weights, "groups": groups}.items():
        if value is None:
            continue
        own = terms[0].penalty
        if (
            len(terms) > 1
            or type(own) not in (L1, ElasticNet)
            or getattr(own, name, None) is not None
        ):
            raise ValueError(
                f"{name}= goes with one ℓ1 norm or elastic net with no {name} of its own, which "
                f"this penalty is not. Give them to their own term, as L1({name}=…)."
            )
    return terms


def stacked_form(
    terms: list[Term],
    options: tuple[Any, Any],
    A: Operator,
    signals: int | None,
    limits: tuple[bool, Bounds | None],
    precision: np.dtype,
) -> Form:
    """The form of these terms, with the `options` weights and groups; and nonneg and bounds."""
    forms = [_read(term, *options, A, signals, precision) for term in _merged(terms, signals)]
    if len(forms) == 1 and (forms[0].analysis is not None or _has_exact_prox(forms[0], *limits)):
        return forms[0]
    identity = in_precision(Identity(A.shape[1] * (signals or 1)), precision)
    operators = [form.analysis or identity for form in forms]
    if len(forms) == 1:
        return forms[0]._replace(analysis=identity)
    lengths = tuple(D.shape[0] for D in operators)
    groups = [form.groups or Groups(None, n) for form, n in zip(forms, lengths, strict=True)]
    owns = tuple(form.own_penalty for form in forms)
    return Form(
        _joined(
            [
                np.ones(g.count, precision) if f.weights is None else f.weights
                for f, g in zip(forms, groups, strict=True)
            ]
        ),
        Chain.of(groups) if any(form.groups for form in forms) else None,
        VStack(tuple(operators)),
        PerBlock(owns, lengths) if any(owns) else None,
    )


def _read(
    term: Term, weights: Any, groups: Any, A: Operator, signals: int | None, precision: np.dtype
) -> Form:
    own: Any = term.penalty
    D, n = term.operator, A.shape[1]
    if D is not None:
        D = in_precision(D, precision)
        if signals and D.shape[1] == signals * n != n:  # it takes all signals at once
            signals = None
        else:
            D = read_analysis(D, A, "The operator of a penalty")
    length = (n if D is None else D.shape[0]) * (signals or 1)
    if type(own) is SparseGroup:
        own = own._replace(
            groups=read_penalty(A, D, None, own.groups, signals, precision)[1]
            or Groups(None, length)
        )
    elif type(own) in (L1, ElasticNet):
        weights = getattr(own, "weights", None) if weights is None else weights
        groups = getattr(own, "groups", None) if groups is None else groups
        weights, groups = read_penalty(A, D, weights, groups, signals, precision)
    elif type(own) is L1Ball:
        own = own._replace(groups=read_penalty(A, D, None, None, signals, precision)[1])
    else:
        _require_methods(own)
    if term.coefficient is not None:
        weights = _scaled(term.coefficient, weights, groups.count if groups else length, precision)
    D = D if D is None or signals is None else Repeated(D, signals)
    return Form(weights, groups, D, None if type(own) is L1 else with_arrays(own, precision))


def _require_methods(own: Penalty) -> None:
    lacking = [method for method in ("value", "prox") if not gives(own, method)]
    if lacking or not (gives(own, "gauge") or gives(own, "conjugate")):
        raise TypeError(
            f"The penalty {type(own).__name__} has no method "
            f"{' or '.join(lacking or ['gauge', 'conjugate'])}. It needs value, prox, and gauge if "
            "it is a norm or else conjugate."
        )


def _merged(terms: list[Term], signals: int | None) -> list[Term]:
    """With plain ℓ1 terms on x taken into another term on x that can hold them."""

    def is_plain(term: Term) -> bool:
        own = term.penalty
        return term.operator is None and type(own) is L1 and own.weights is None and not own.groups

    def holds(term: Term) -> bool:
        own = term.penalty
        grouped = type(own) is L1 and own.weights is None and not signals
        return is_plain(term) or (term.operator is None and (grouped or type(own) is ElasticNet))

    for k, term in enumerate(terms):
        rest = terms[:k] + terms[k + 1 :]
        if is_plain(term) and (j := next((j for j, t in enumerate(rest) if holds(t)), -1)) >= 0:
            return _merged([*rest[:j], _plus_l1(rest[j], term), *rest[j + 1 :]], signals)
    return terms


def _plus_l1(term: Term, plain: Term) -> Term:
    c: Any
    c, extra = (np.ones(()) if t.coefficient is None else t.coefficient for t in (term, plain))
    own: Any = term.penalty
    if type(own) is ElasticNet:
        own = own._replace(ridge=own.ridge * divide(c, c + extra))
    elif own.groups is not None:
        own = SparseGroup(1, 0)._replace(groups=own.groups, share=divide(extra, c + extra))
    return Term(own, c + extra)


def _has_exact_prox(form: Form, nonneg: bool, bounds: Bounds | None) -> bool:
    """Whether that of a penalty on x is known within the bounds too."""
    if form.own_penalty is not None and not is_extended(form.own_penalty):
        return bounds is None and not nonneg
    if bounds is None or (form.groups is None and type(form.own_penalty) is not SparseGroup):
        return True
    return not _inputs.is_traced(bounds) and bool(are_cones(*map(np.asarray, bounds)))


def _scaled(c: Any, weights: Any, count: int, precision: np.dtype) -> Array:
    """A bad coefficient that is traced makes a weight negative. An infinite weight stays."""
    xp: Any = jnp if _inputs.is_traced(c, weights) else np
    c = xp.asarray(c, precision)[..., None]
    weights = np.ones(count, precision) if weights is None else xp.asarray(weights)
    held = xp.isinf(weights)
    scaled = xp.where(held, np.inf, c * xp.where(held, 0, weights))
    return _inputs.to_device(xp.where((c >= 0) & (c < np.inf), scaled, -1), precision)


def _joined(weights: list[Any]) -> Array:
    xp: Any = jnp if _inputs.is_traced(weights) else np
    try:
        batch = np.broadcast_shapes(*(w.shape[:-1] for w in weights))
    except ValueError:
        sizes = sorted({w.shape[0] for w in weights if w.ndim > 1})
        raise ValueError(
            f"The terms' coefficients or weights have batch axes of sizes {sizes}. Give each the "
            "same number of trials."
        ) from None
    joined = xp.concatenate([xp.broadcast_to(w, (*batch, w.shape[-1])) for w in weights], -1)
    return _inputs.to_device(joined, joined.dtype)
