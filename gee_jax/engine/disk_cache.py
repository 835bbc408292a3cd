"""JAX's cache of compiled programs on disk."""

import os
import zlib
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import jax

_RECEIPT = "checked-by-gee-jax"
_ZSTANDARD = b"\x28\xb5\x2f\xfd"


def enable_compilation_cache(directory: str | os.PathLike[str] | None = None) -> Path:
    """Keeps compiled programs on disk, so that a later process starts sooner. Call it before the first fit.

    This turns on JAX's persistent cache for the whole process. The folder can be deleted at any time, and
    damaged entries in it are removed.

    Args:
        directory: Where to keep them. The default is `JAX_COMPILATION_CACHE_DIR`, or else the user's cache folder.

    Returns:
        The folder.
    """
    from jax.experimental.compilation_cache import compilation_cache
    from platformdirs import user_cache_dir

    folder = Path(directory or os.environ.get("JAX_COMPILATION_CACHE_DIR") or user_cache_dir("gee-jax"))
    folder.mkdir(parents=True, exist_ok=True)
    with suppress(OSError):  # the folder may be read-only, or in use by another process
        _remove_damaged(folder)
    compilation_cache.reset_cache()
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
    return folder


def _remove_damaged(folder: Path) -> None:
    """JAX never overwrites an entry, so one that was cut short would warn and compile again in every later run.

    A receipt notes the time and the total size of the entries last checked, so that each is read only once.
    """
    entries, receipt = {path: path.stat() for path in folder.glob("*-cache")}, folder / _RECEIPT
    try:
        checked_until, checked_size = map(int, receipt.read_text().split())
    except (FileNotFoundError, ValueError):
        checked_until = checked_size = 0
    old = {path for path, stat in entries.items() if stat.st_ctime_ns <= checked_until}
    if sum(entries[path].st_size for path in old) != checked_size:
        old = set()
    for path in entries.keys() - old:
        if not _is_whole(path.read_bytes()):
            path.unlink()
            del entries[path]
    if entries.keys() != old:
        stats = entries.values()
        receipt.write_text(f"{max(stat.st_ctime_ns for stat in stats)} {sum(stat.st_size for stat in stats)}")


def _is_whole(entry: bytes) -> bool:
    try:
        _decompressor(entry)(entry)
    except Exception:  # each compression library has its own error
        return False
    return True


def _decompressor(entry: bytes) -> Callable[[bytes], bytes]:
    """JAX compresses with Zstandard where Python has it, and otherwise with zlib."""
    if entry.startswith(_ZSTANDARD):
        for library in ("compression.zstd", "zstandard"):
            with suppress(ImportError):
                return import_module(library).decompress
    return zlib.decompress
