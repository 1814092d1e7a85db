"""Whether basis pursuit recovers a signal, with a proof either way."""

from l1jax.trials.verdicts.decide import recovers
from l1jax.trials.verdicts.proofs import Verdict

__all__ = ["Verdict", "recovers"]
