"""Keeps compiled programs between runs, through JAX's own disk cache."""

import contextlib
import logging
import os
import stat
import warnings
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from l1jax._files import PathLike

# JAX takes every file named *-cache in its folder for an entry, and may delete it. So it gets a
# folder that holds nothing else.
SUBFOLDER = "l1jax-programs"
# A photograph's programs take about a megabyte. JAX lists the whole folder for each new entry.
MOST_BYTES = 2**27
JAX_LEAST_SECONDS = 1.0  # its default, under which it would skip nearly all of our programs
# By default XLA also writes these, outside the size limit, and fails to compile if it cannot.
JAX_XLA_CACHES = "xla_gpu_per_fusion_autotune_cache_dir"


def enable_cache(path: PathLike | None = None) -> Path:
    """Keep compiled programs between runs, and return the folder that holds them.

    It serves all of JAX from now on. If JAX has a cache folder already and no `path` is given, that
    one stays, with its size limit. A full disk or a read-only folder costs only a recompile. The
    entries are machine code, so give no folder that others can write to.

    Args:
        path: where to make the subfolder `l1jax-programs`; by default `l1jax` in the user's cache
            directory. The least recently used entries go once it holds 128 MiB. Nothing outside
            that subfolder is touched.

    Raises:
        PermissionError: if others can write to the default folder.
    """
    current = jax.config.values["jax_compilation_cache_dir"]
    if path is None and current and Path(current).name != SUBFOLDER:
        folder = Path(current)
    else:
        folder = _make_folder(path)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        _replace_default("jax_compilation_cache_max_size", -1, MOST_BYTES)
        _replace_default("jax_persistent_cache_enable_xla_caches", JAX_XLA_CACHES, "none")
    _replace_default("jax_persistent_cache_min_compile_time_secs", JAX_LEAST_SECONDS, 0)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    compilation_cache.reset_cache()  # JAX looks at its settings once
    return folder


def is_enabled() -> bool:
    """Whether JAX has a cache folder."""
    return bool(jax.config.values["jax_compilation_cache_dir"])


def _replace_default(setting: str, default: object, value: object) -> None:
    if jax.config.values[setting] == default:
        jax.config.update(setting, value)


def _make_folder(path: PathLike | None) -> Path:
    parent = platformdirs.user_cache_path("l1jax", False) if path is None else _read_folder(path)
    for folder in (parent, parent / SUBFOLDER):
        with contextlib.suppress(OSError):
            folder.mkdir(0o700, parents=True, exist_ok=True)
        if path is None:
            _require_private(folder)
    if not os.access(folder, os.W_OK):
        logging.getLogger("l1jax").warning("%s cannot be written, so nothing is kept.", folder)
    return folder


def _read_folder(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a folder, or None, not {path!r}.")
    if "://" in os.fspath(path) or (folder := Path(path).expanduser().absolute()).is_file():
        raise ValueError(f"path must be a local folder, which {os.fspath(path)!r} is not.")
    return folder


def _require_private(folder: Path) -> None:
    if not hasattr(os, "getuid") or not os.path.exists(folder):  # Windows has no such modes
        return
    status = folder.stat()
    if status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        raise PermissionError(
            f"Others can write to {folder}, and so could make this process run their code. Delete "
            "it, or if you trust what it holds, make it yours alone with chmod 700."
        )
