"""Grey pictures with values from 0 to 1."""

import importlib.util

import numpy as np


def pictures(rng: np.random.Generator, count: int, side: int) -> tuple[np.ndarray, str]:
    """Crops of scikit-learn's two photographs, and what they are.

    Reading those takes Pillow. Without it, they are crops of a dead-leaves picture, which has a
    photograph's statistics.
    """
    if importlib.util.find_spec("PIL"):
        from sklearn.datasets import load_sample_images

        scenes, kind = np.mean(load_sample_images().images, -1) / 255, "photographs"
    else:
        scenes, kind = _dead_leaves(rng, 512)[None], "dead-leaves pictures"
    windows = np.lib.stride_tricks.sliding_window_view(scenes, (side, side), (1, 2))
    return windows[tuple(rng.integers(0, windows.shape[:3], (count, 3)).T)], kind


def _dead_leaves(rng: np.random.Generator, side: int) -> np.ndarray:
    """Discs that cover each other, with radii whose density falls like their cube."""
    scene, count = np.full((side, side), 0.5), side**2 // 20
    radii = np.minimum(2 / np.sqrt(1 - rng.random(count)), side / 4)
    for radius, (i, j), grey in zip(
        radii, rng.integers(0, side, (count, 2)), rng.random(count), strict=True
    ):
        box = tuple(slice(max(c - int(radius), 0), min(c + int(radius) + 1, side)) for c in (i, j))
        down, across = np.ogrid[box]
        scene[box][np.hypot(down - i, across - j) <= radius] = grey
    return scene
