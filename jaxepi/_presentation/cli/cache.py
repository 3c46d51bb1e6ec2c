"""Keeping compiled code between runs of the command."""

import contextlib
import os
import warnings
from pathlib import Path

_MOST_BYTES = 500 * 2**20


def keep_compiled_code() -> None:
    """Point JAX's persistent cache at the user's cache folder, unless they have chosen for themselves.

    It goes through the environment, so that JAX need not be imported yet.
    """
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
            folder = Path(base) / "jaxepi"
            # The cache holds code that will be run, so it is private.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        _prune(folder)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # A damaged or unwritable cache costs a compilation and nothing else.
    warnings.filterwarnings("ignore", message="Error (reading|writing) persistent compilation cache")


def _prune(folder: Path) -> None:
    """Remove the oldest entries beyond the limit. Another run may be doing the same."""
    with contextlib.suppress(OSError):
        entries = sorted((-(stat := path.stat()).st_mtime, stat.st_size, path) for path in folder.glob("*-cache"))
        total = 0
        for _, size, path in entries:
            total += size
            if total > _MOST_BYTES:
                path.unlink()
