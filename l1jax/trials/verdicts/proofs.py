"""The two proofs behind a verdict. The searches only propose vectors; these tests judge them.

Let S be the support of x, and s its signs, zero off S. Each test leaves room for what its vector
misses of the equations, and for rounding, so a tie passes neither.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._numerics import divide, inner, modulus, norm
from l1jax._pytree import Pytree, leaf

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


def proves_success(signs: Array, g: Array, error: Array, inverse_gain: Array) -> Array:
    """Whether g = Aᴴy can be moved, within the range of Aᴴ, to s on S and inside 1 off S.

    Here ‖A‖ ≤ 1, `error` bounds the 2-norm of g's rounding error, and `inverse_gain` bounds
    1/σ_min(A_S). It is infinite or NaN if the support's columns may be dependent.
    """
    support = signs != 0
    miss = norm(jnp.where(support, g - signs, 0)) + error
    return jnp.max(jnp.where(support, 0, modulus(g))) + error + miss * inverse_gain < 1


def descent(signs: Array, h: Array, distance: Array) -> Array:
    """A lower bound on ‖Aᴴy‖∞ off S, for every y with A_Sᴴy = s. Over 1, it proves failure.

    The bound is −Re⟨s, h⟩/‖h off S‖₁ for a null vector h of A, so past 1 the ℓ1 norm falls along
    h. The given h may lie up to `distance` from a true null vector, in the 2-norm.
    """
    slack = distance * h.size**0.5
    rise = jnp.sum(jnp.where(signs != 0, 0, modulus(h)))
    return divide(-inner(signs, h) - slack, rise + slack)
