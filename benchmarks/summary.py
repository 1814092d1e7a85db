"""One table and one picture of every race that the other benchmarks have run here."""

import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import scipy.stats

from benchmarks.timing import print_table

RACES, PICTURE = Path("results/races.json"), Path("results/speed.png")
# A problem with one of these words in its name is made from measured data.
REAL = ("cancer", "digits", "patch", "photograph", "denoising")


def record(family: str, name: str, ours: float, peers: Mapping[str, float]) -> None:
    """Keep our seconds and the best peer's. A later run of the same race replaces them."""
    if not peers:
        return
    races, best = json.loads(RACES.read_text()) if RACES.exists() else {}, min(peers, key=peers.get)
    races.setdefault(family, {})[name] = {"ours": ours, "peer": best, "gain": peers[best] / ours}
    RACES.parent.mkdir(exist_ok=True)
    RACES.write_text(json.dumps(races, indent=1))


def _gains(races: dict, real: bool) -> list[float]:
    return [race["gain"] for name, race in races.items() if any(w in name for w in REAL) == real]


def _span(values: list[float]) -> str:
    ends = (f"{float(f'{value:.2g}'):g}" for value in (min(values), max(values)))
    return "–".join(dict.fromkeys(ends))


def _row(family: str, races: dict) -> list[str]:
    def speed(gains: list[float]) -> str:
        mean = _span([scipy.stats.gmean(gains)]) if gains else "–"
        return f"{mean} ({_span(gains)})" if len(gains) > 1 else mean

    peers = ", ".join(dict.fromkeys(race["peer"] for race in races.values()))
    losses = f"{sum(race['gain'] < 1 for race in races.values())} of {len(races)}"
    milliseconds = _span([1e3 * race["ours"] for race in races.values()])
    return [family, milliseconds, *(speed(_gains(races, r)) for r in (True, False)), losses, peers]


def _draw(families: dict) -> None:
    import matplotlib.pyplot as plt

    figure, axis = plt.subplots(figsize=(8.5, 0.36 * len(families) + 1), layout="constrained")
    for real, label, shift in ((True, "real data", -0.13), (False, "synthetic", 0.13)):
        rows = enumerate(families.values())
        points = [(gain, row + shift) for row, races in rows for gain in _gains(races, real)]
        axis.plot(*np.reshape(points, (-1, 2)).T, "o" if real else "D", alpha=0.7, label=label)
    low, high = min(axis.dataLim.x0, 0.5) / 1.5, 1.5 * axis.dataLim.x1
    axis.axvspan(low, 1, color="0.92", zorder=0, label="we are slower")
    axis.set(xscale="log", xlim=(low, high), xlabel="the best peer's time over ours, warm")
    axis.xaxis.set_major_formatter("{x:g}")
    axis.set_yticks(range(len(families)), families)
    axis.invert_yaxis()
    axis.grid(alpha=0.3)
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    figure.savefig(PICTURE, dpi=100)
    print(f"\nSaved {PICTURE}")


def main() -> None:
    """Print the table, and save the picture."""
    if not RACES.exists():
        raise SystemExit(f"There is no {RACES} yet. Run some other benchmarks first.")
    families = json.loads(RACES.read_text())
    header = ["problems", "l1jax, ms", "speed-up, real data", "synthetic", "losses", "best peers"]
    print_table("Summary", header, (_row(*family) for family in families.items()))
    _draw(families)
