"""Keeps compiled programs between runs, through JAX's own disk cache."""

import atexit
import contextlib
import hashlib
import json
import logging
import os
import platform
import stat
import sys
import warnings
import zlib
from importlib.metadata import version
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from l1jax._files import PathLike

# A photograph's programs take about a megabyte. JAX lists the whole folder for each new entry.
MOST_BYTES = 2**27
JAX_LEAST_SECONDS = 1.0  # its default, under which it would skip nearly all of our programs
LOCK_SECONDS = 10

_ours: set[str] = set()


def enable_cache(path: PathLike | None = None) -> Path:
    """Keep compiled programs between runs, and return the folder that holds them.

    It serves all of JAX from now on. If JAX has a cache folder already and no `path` is given, that
    one stays, with its size limit. A full disk, a read-only folder or a damaged entry costs only a
    recompile. The entries are machine code, so give no folder that others can write to.

    Args:
        path: by default, a private folder for this kind of CPU and this jaxlib, in the user's cache
            directory. The least recently used entries go once it holds 128 MiB.

    Raises:
        PermissionError: if others can write to the default folder.
    """
    settings, current = jax.config.values, jax.config.values["jax_compilation_cache_dir"]
    if path is None and current and current not in _ours:
        folder = Path(current)
    else:
        folder = _default_folder() if path is None else _read_folder(path)
        _take(folder, private=path is None)
    if settings["jax_persistent_cache_min_compile_time_secs"] == JAX_LEAST_SECONDS:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    compilation_cache.reset_cache()  # JAX looks at its settings once
    return folder


def is_enabled() -> bool:
    """Whether JAX has a cache folder."""
    return bool(jax.config.values["jax_compilation_cache_dir"])


def _read_folder(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a folder, or None, not {path!r}.")
    if "://" in os.fspath(path) or (folder := Path(path).expanduser().absolute()).is_file():
        raise ValueError(f"path must be a local folder, which {os.fspath(path)!r} is not.")
    return folder


def _default_folder() -> Path:
    usual = {"darwin": "~/Library/Caches", "win32": os.environ.get("LOCALAPPDATA", "~")}
    base = os.environ.get("XDG_CACHE_HOME", "")
    base = base if os.path.isabs(base) else usual.get(sys.platform, "~/.cache")
    return Path(base).expanduser() / "l1jax" / f"jaxlib-{version('jaxlib')}-{_cpu_kind()}"


def _cpu_kind() -> str:
    lines = {platform.system(), platform.processor()}
    with contextlib.suppress(OSError):
        described = Path("/proc/cpuinfo").read_text().splitlines()
        lines |= {s for s in described if s.startswith(("model", "flags", "Features", "CPU part"))}
    return f"{platform.machine()}-{hashlib.sha256(repr(sorted(lines)).encode()).hexdigest()[:12]}"


def _take(folder: Path, private: bool) -> None:
    """Point JAX at a folder. It reads one that cannot be written only if it has no size limit."""
    for each in (folder.parent, folder) if private else (folder,):
        with contextlib.suppress(OSError):
            each.mkdir(0o700, parents=True, exist_ok=True)
        if private:
            _require_private(each)
    writable = _sweep(folder)
    if not writable:
        logging.getLogger("l1jax").warning("%s cannot be written, so nothing is kept.", folder)
    elif str(folder) not in _ours:
        atexit.register(_sweep, folder)
    _ours.add(str(folder))
    jax.config.update("jax_compilation_cache_dir", str(folder) if os.path.isdir(folder) else None)
    if jax.config.values["jax_compilation_cache_max_size"] in (-1, MOST_BYTES):
        jax.config.update("jax_compilation_cache_max_size", MOST_BYTES if writable else -1)


def _require_private(folder: Path) -> None:
    if not hasattr(os, "getuid") or not os.path.exists(folder):  # Windows has no such modes
        return
    status = folder.stat()
    if status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        raise PermissionError(
            f"Others can write to {folder}, and so could make this process run their code. Delete "
            "it, or if you trust what it holds, make it yours alone with chmod 700."
        )


def _sweep(folder: Path) -> bool:
    """Delete damaged entries, and record the others' checksums. False if that cannot be done.

    JAX never replaces an entry, and if it compresses with Zstandard, it checks none.
    """
    import filelock  # slow to import

    record = folder / "checksums.json"
    try:
        folder.stat()  # the lock would make it anew
        with filelock.FileLock(folder / ".lockfile", timeout=LOCK_SECONDS):
            known, found = {}, {}
            with contextlib.suppress(OSError, ValueError, TypeError):
                known = dict(json.loads(record.read_text()))
            for entry in folder.glob("*-cache"):
                data, stamp = entry.read_bytes(), entry.with_name(entry.name[:-5] + "atime")
                checksum = zlib.crc32(data)
                if known.get(entry.name) == checksum or _is_whole(
                    data, entry.name not in known and stamp.exists()
                ):
                    found[entry.name] = checksum
                    stamp.touch()  # without it JAX adds no more entries
                else:
                    entry.unlink()
                    stamp.unlink(missing_ok=True)
            record.write_text(json.dumps(found))
    except filelock.Timeout:
        return True
    except OSError:
        return False
    return True


def _is_whole(data: bytes, otherwise: bool) -> bool:
    """By zlib's own checksum, unless it is a Zstandard frame."""
    if data.startswith(b"\x28\xb5\x2f\xfd"):
        return otherwise
    try:
        return bool(zlib.decompress(data))
    except zlib.error:
        return False
