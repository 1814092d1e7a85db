"""The container of every saved format: a NumPy archive with a versioned JSON header, no pickle."""

import contextlib
import io
import json
import os
import re
import shutil
import time
import uuid
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

PathLike = str | os.PathLike[str]
Result = TypeVar("Result")

_HEADER = "l1jax_header"
# NumPy's mark on types that are not its own, such as bfloat16. Its format cannot name them, so
# they are stored as bytes, and the label names them.
_ADDED_TYPE = 2
# Files are written uncompressed. One that was zipped again may grow this much, and a bomb may not.
MOST_INFLATION = 16
# On Windows a virus scanner, an indexer or a backup holds a new file for a moment.
RETRY_SECONDS = (0.01, 0.03, 0.1, 0.3, 1.0, 2.0)


def locate(path: PathLike) -> Path:
    """The local file that a user means: `~` is expanded, and links are followed."""
    text = os.fspath(path)
    # `pathlib` has already turned the two slashes of a URL into one.
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+:[/\\]", text):
        raise ValueError(
            f"path {text} is a URL, but l1jax reads and writes local files only. "
            "Give a local path and copy the file, or mount the bucket."
        )
    return Path(os.path.realpath(os.path.expanduser(text)))


def write(
    path: PathLike, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Write a file atomically: a reader sees the old contents or the new, never a part."""
    target = locate(path)
    label: dict[str, Any] = {"kind": kind, "version": version, "header": header}
    contents: dict[str, Any] = {name: np.asarray(array) for name, array in arrays.items()}
    for name, array in contents.items():
        if array.dtype.isbuiltin == _ADDED_TYPE:
            label.setdefault("dtypes", {})[name] = array.dtype.name
            contents[name] = array.view(f"V{array.itemsize}")
    contents[_HEADER] = np.frombuffer(json.dumps(label).encode(), np.uint8)
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("wb") as file:
            with contextlib.suppress(OSError):  # a new file, or a file system without modes
                shutil.copymode(target, temporary)
            np.savez(file, **contents)
            file.flush()
            os.fsync(file.fileno())
        _patiently(lambda: os.replace(temporary, target))
    finally:
        temporary.unlink(missing_ok=True)


def read(
    path: PathLike, kind: str, newest: int
) -> tuple[int, dict[str, Any], dict[str, np.ndarray]]:
    """A file's version, header and arrays. Truncated, foreign and newer files are refused."""
    with _patiently(lambda: locate(path).open("rb")) as file:
        with _refusing_damage(path, kind):
            archive = zipfile.ZipFile(file)
            members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
            inflated = sum(info.file_size for info in members.values())
            if inflated > MOST_INFLATION * os.fstat(file.fileno()).st_size:
                raise ValueError(f"It would inflate to {inflated} bytes.")
            label = json.loads(_array(archive, members.pop(_HEADER)).tobytes())
            found, version, header = label["kind"], int(label["version"]), label["header"]
        if found != kind:
            raise ValueError(f"{path} holds an l1jax {found}, not a {kind}. Check the path.")
        if version > newest:
            raise ValueError(
                f"{path} has {kind} format version {version}, newer than the {newest} that this "
                "l1jax reads. Upgrade l1jax."
            )
        with _refusing_damage(path, kind):
            dtypes = label.get("dtypes", {})
            arrays = {k: _typed(_array(archive, v), dtypes.get(k)) for k, v in members.items()}
    return version, header, arrays


def _typed(array: np.ndarray, dtype: str | None) -> np.ndarray:
    if dtype is not None:
        return array.view(jnp.dtype(dtype))
    # Not every file names its types, but JAX adds only one of this size.
    return array.view(jnp.bfloat16) if array.dtype == "V2" else array


def _array(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(info) as member:
        contents = member.read(info.file_size)  # all of it, so that its checksum is compared
    return np.lib.format.read_array(io.BytesIO(contents), allow_pickle=False)


@contextlib.contextmanager
def _refusing_damage(path: PathLike, kind: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # zipfile and NumPy raise a dozen types on damaged bytes
        raise ValueError(
            f"{path} is not an l1jax {kind}, or it is truncated or damaged. "
            "Check the path, or write the file again."
        ) from error


def _patiently(action: Callable[[], Result]) -> Result:
    """Do something to a file that another program may have locked."""
    for pause in RETRY_SECONDS:
        with contextlib.suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()
