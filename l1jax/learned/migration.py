"""Brings the description of a saved network up to the present format, one version at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from l1jax._pytree import Pytree
from l1jax.learned.foreign import find_class
from l1jax.learned.lvamp import LVAMP
from l1jax.learned.network import MatrixNetwork

Arrays = dict[str, np.ndarray]

_MODELS = ("BasisPursuit", "BPDN", "Lasso", "L1L1", "RelaxedBPDN")


def upgrade(description: Any, arrays: Arrays, version: int) -> Any:
    """The description in the newest format. Any arrays that it needs are added to `arrays`."""
    if version in (2, 3):
        raise ValueError(f"it has format version {version}, which no release wrote.")
    for start, step in _STEPS.items():
        if version <= start:
            description = _walk(description, arrays, step)
    return description


def _walk(node: Any, arrays: Arrays, step: Callable[[str, dict[str, Any], Arrays], None]) -> Any:
    if isinstance(node, list):
        return [_walk(child, arrays, step) for child in node]
    if not isinstance(node, dict):
        return node
    node = {key: _walk(child, arrays, step) for key, child in node.items()}
    if node.keys() == {"class", "fields"}:
        step(node["class"], node["fields"], arrays)
    return node


def _from_version_1(name: str, fields: dict[str, Any], arrays: Arrays) -> None:
    """To version 4.

    Version 1 transformed every axis, held the DCT's factors as one complex table, and had no
    groups, joint sparsity or analysis.
    """
    added: dict[str, dict[str, Any]] = {
        "Convolution": {"separable": False},
        "PartialDCT": {},
        "PartialFFT": {"centered": False},
        "PartialWHT": {},
        "Wavelet": {"duals": None},
    }
    if name in added:
        ndim = len(fields["signal_shape"]["tuple"])
        fields.update(added[name], axes={"tuple": list(range(ndim))})
    if name in _MODELS:
        fields.update(groups=None, analysis=None, joint=False)
    if name == "Sparse":
        fields["by_column"] = None
    if name == "PartialDCT":
        path = fields.pop("factors")["array"]
        for part in ("real", "imag"):
            arrays[f"{path}.{part}"] = getattr(arrays[path], part)
            fields[f"{part}_factors"] = {"array": f"{path}.{part}"}


def _from_version_4(name: str, fields: dict[str, Any], arrays: Arrays) -> None:
    """Version 4 had no bounds and no other penalties. A model may be of a user's own subclass."""
    if fields.keys() >= {"A", "b", "weights", "nonneg", "real", "groups", "analysis", "joint"}:
        fields.update(bounds=None, own_penalty=None)


def _from_version_5(name: str, fields: dict[str, Any], arrays: Arrays) -> None:
    """Version 5 had no other fidelities, and kept no sparse matrix's format.

    Its networks knew nothing of a real x or of images.
    """
    if fields.keys() >= {"A", "b", "weights", "bounds", "own_penalty"}:
        fields["own_fidelity"] = None
    if name == "Sparse":
        fields["column_major"] = False
    if "layers" in fields and issubclass(cls := find_class(name, Pytree), MatrixNetwork):
        fields.update(
            real=False,
            images={"class": "Images", "fields": dict.fromkeys(("x_shape", "b_shape", "rows"))},
        )
        fields.update({"coverage": None} if issubclass(cls, LVAMP) else {})


_STEPS = {1: _from_version_1, 4: _from_version_4, 5: _from_version_5}
