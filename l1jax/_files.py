"""The container of every saved format: a NumPy archive with a versioned JSON header, no pickle."""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

PathLike = str | os.PathLike[str]

_HEADER = "l1jax_header"


def write(
    path: PathLike, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Write a file atomically: a reader sees the old contents or the new, never a part."""
    path = Path(path)
    text = json.dumps({"kind": kind, "version": version, "header": header})
    contents: dict[str, Any] = {name: np.asarray(array) for name, array in arrays.items()}
    contents[_HEADER] = np.frombuffer(text.encode(), np.uint8)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("wb") as file:
            np.savez(file, **contents)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def read(
    path: PathLike, kind: str, newest: int
) -> tuple[int, dict[str, Any], dict[str, np.ndarray]]:
    """A file's version, header and arrays. Truncated, foreign and newer files are refused."""
    with Path(path).open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = {name: archive[name] for name in archive.files}
            label = json.loads(arrays.pop(_HEADER).tobytes())
            found, version, header = label["kind"], int(label["version"]), label["header"]
        except _UNREADABLE as error:
            raise ValueError(
                f"{path} is not an l1jax {kind}, or it is truncated or damaged. "
                "Check the path, or write the file again."
            ) from error
    if found != kind:
        raise ValueError(f"{path} holds an l1jax {found}, not a {kind}. Check the path.")
    if version > newest:
        raise ValueError(
            f"{path} has {kind} format version {version}, newer than the {newest} that this "
            "l1jax reads. Upgrade l1jax."
        )
    return version, header, arrays


_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, KeyError, TypeError, ValueError)
