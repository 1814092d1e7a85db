"""These tests run on JAX's default device, against references from the host.

They need no package beyond l1jax's own, pytest and scikit-learn.
"""

from typing import NamedTuple

import jax
import numpy as np
import pytest


class Precision(NamedTuple):
    dtype: type
    tol: float  # the default of `solve`
    rounding: float  # what a short computation may lose. Products in TF32 would lose more


PRECISIONS = {
    "single": Precision(np.float32, 1e-4, 2e-5),
    "double": Precision(np.float64, 1e-6, 1e-11),
}


@pytest.fixture(autouse=True, params=PRECISIONS)
def precision(request):
    """JAX's mode. A CPU also takes an accelerator's route, which the other tests leave out."""
    if jax.default_backend() == "cpu":
        request.getfixturevalue("accelerator")
    if jax.default_backend() == "tpu" and request.param == "double":
        pytest.skip("a TPU has no double precision")
    with jax.enable_x64(request.param == "double"):
        yield PRECISIONS[request.param]
