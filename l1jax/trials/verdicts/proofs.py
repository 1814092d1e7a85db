"""The two proofs behind a verdict. The searches only propose vectors; these tests judge them.

S and s are a `Pattern`'s fixed entries and signs: for plain ℓ1, those of x's support. Each test
leaves room for what its vector misses of the equations, and for rounding, so a tie passes neither.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._linalg.arithmetic import divide, inner, norm
from l1jax._pytree import Pytree, leaf
from l1jax.trials.verdicts.pattern import Pattern

# The rounding error of a product with A, in units of eps·‖A‖. A wider allowance would leave more
# of the borderline trials undecided in single precision.
ROUNDING = 4


class Verdict(Pytree):
    """What `recovers` proved. For a batch, every field has a leading batch axis.

    Attributes:
        recovered: x is proven to be the only solution of basis pursuit.
        decided: that, or the opposite, is proven. Failures are `decided & ~recovered`.
        steps: iterations of the search for a proof.
    """

    recovered: Array = leaf(0)
    decided: Array = leaf(0)
    steps: Array = leaf(0)

    def __repr__(self) -> str:
        if _inputs.is_traced(self) or not all(hasattr(a, "shape") for a in jax.tree.leaves(self)):
            return f"Verdict(recovered={self.recovered!r}, …)"
        recovered, decided = np.asarray(self.recovered), np.asarray(self.decided)
        masks = {"recovered": recovered, "failed": decided & ~recovered, "undecided": ~decided}
        if recovered.ndim == 0:
            return f"Verdict({next(name for name in masks if masks[name])})"
        tally = ", ".join(f"{mask.sum()} {name}" for name, mask in masks.items())
        return f"Verdict({recovered.size} trials: {tally})"


def proves_success(pattern: Pattern, g: Array, error: Array, inverse_gain: Array) -> Array:
    """Whether g = Aᴴy can be moved, within the range of Aᴴ, to s on S and inside 1 off S.

    Here ‖A‖ ≤ 1, `error` bounds the 2-norm of g's rounding error, and `inverse_gain` bounds
    1/σ_min(A_S). It is infinite or NaN if the support's columns may be dependent.
    """
    miss = norm(jnp.where(pattern.fixed, g - pattern.signs, 0)) + error
    return pattern.height(g) + error + miss * inverse_gain < 1


def descent(pattern: Pattern, h: Array, distance: Array) -> Array:
    """A lower bound on the height of Aᴴy, for every y with A_Sᴴy = s. Over 1, it proves failure.

    The bound is −Re⟨s, h⟩/‖h off S‖₁ for a null vector h of A, so past 1 the ℓ1 norm falls along
    h. The given h may lie up to `distance` from a true null vector, in the 2-norm.
    """
    slack, off = distance * h.size**0.5, jnp.where(pattern.fixed, 0, h)
    fall = inner(pattern.shift - pattern.signs, h) - slack
    bound = divide(fall, pattern.norms.value(off) + slack)
    if not pattern.norms.nonneg:
        return bound
    return jnp.where(jnp.all(pattern.fixed | (h > distance)), bound, 0)
