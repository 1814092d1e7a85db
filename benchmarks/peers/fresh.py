"""One first call in a new process: prints its seconds, peak memory, products and error as JSON."""

import json
import os
import resource
import subprocess
import sys
import time

from benchmarks.peers.cases import build
from benchmarks.peers.rivals import RIVALS

_PACKAGES = {
    "LARS": "sklearn.linear_model",
    "scikit-learn": "sklearn.linear_model",
    "HiGHS": "scipy",
}


def first_call(case: str, rival: str, tol: float) -> dict[str, float]:
    """Run this module, and read what it prints."""
    command = [sys.executable, "-W", "ignore", "-m", __name__, case, rival, str(tol)]
    environment = os.environ | {"JAX_ENABLE_X64": "1"}
    run = subprocess.run(command, env=environment, capture_output=True, check=True, text=True)
    return json.loads(run.stdout.splitlines()[-1])


def _peak_megabytes() -> float:
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    with open("/proc/self/status") as status:  # getrusage would include the parent's peak
        return next(int(line.split()[1]) for line in status if "VmHWM" in line) * 1024 / 1e6


if __name__ == "__main__":
    name, rival, tol = sys.argv[1:]
    case = build(name)
    __import__(_PACKAGES.get(rival, rival.split()[0]))
    start = time.perf_counter()
    x, products = RIVALS[rival](case, float(tol))
    figures = {"seconds": time.perf_counter() - start, "megabytes": _peak_megabytes()}
    print(json.dumps(figures | {"products": products, "error": case.error(x)}))
