"""Why a solve ended."""

import enum

RUNNING = -1
"""In place of a `Status` while a solve is under way."""
PASSED_ON = -2
"""In place of a `Status` when one stage has ended and the next must go on."""


class Status(enum.IntEnum):
    """Why a solve ended. `Solution.status` is an integer array that compares equal to these.

    - `CONVERGED`: the gap and the infeasibility are both within `tol`.
    - `SMALL_CHANGE`: x settled, under `stop="change"` or in a solver with no certificate.
    - `MAX_STEPS`: the steps ran out.
    - `STALLED`: the solver can get no further, usually for lack of precision. x is its best point.
    - `INFEASIBLE`: no x meets the constraint.
    - `INVALID`: a traced input or solver parameter has a bad value. x and y are zero, except
      from an `unroll` that diverged, which keeps its NaN.
    - `DIVERGED`: the error of message passing or a greedy method blew up. x is its best point.
    """

    CONVERGED = 0
    SMALL_CHANGE = 1
    MAX_STEPS = 2
    STALLED = 3
    INFEASIBLE = 4
    INVALID = 5
    DIVERGED = 6
