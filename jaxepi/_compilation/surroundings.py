"""What compiled code depends on besides its arguments: the machine, the compiler and the libraries' code."""

import functools
import hashlib
import importlib.util
import os
import platform
import sys
from collections.abc import Iterator
from pathlib import Path

import jax

from . import internals

_PACKAGE = Path(__file__).parents[1]
_TRACED_LIBRARIES = ("jax", "equinox", "diffrax", "lineax", "optimistix", "optax")
_BINARY_LIBRARIES = ("jaxlib", "numpy", "scipy")


@functools.cache
def compiler_digest() -> bytes:
    """Of all that decides which machine code a program becomes."""
    devices = [(d.id, d.process_index, d.device_kind, d.client.platform_version) for d in jax.local_devices()]
    files = [_stamps(name, recursive=False) for name in ("jax", "jaxlib")]
    return hashlib.sha256(repr((jax.__version__, files, devices, jax.device_count(), _processor())).encode()).digest()


@functools.cache
def tracer_digest() -> bytes:
    """Of all that decides which program a call becomes: the code of jaxepi and of the libraries that it traces."""
    files = [_stamps(name, name in _TRACED_LIBRARIES) for name in (*_TRACED_LIBRARIES, *_BINARY_LIBRARIES)]
    digest = hashlib.sha256(repr((sys.version, sys.flags.optimize, files)).encode() + internals.xla_flags())
    for path, *_ in _AT_IMPORT:
        digest.update(os.path.relpath(path, _PACKAGE).encode() + hashlib.sha256(Path(path).read_bytes()).digest())
    return digest.digest()


def sources_are_those_running() -> bool:
    """False once jaxepi has been edited or upgraded under this process, or if it has no source files to go by."""
    return bool(_AT_IMPORT) and sorted(_sources(_PACKAGE, recursive=True)) == _AT_IMPORT


def share_of_mappings_used() -> float:
    """Of those that Linux allows a process. A loaded program takes a hundred or more, and XLA crashes without them."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n") / int(Path("/proc/sys/vm/max_map_count").read_text())
    except (OSError, ValueError):
        return 0.0


def _stamps(library: str, recursive: bool) -> list[tuple[str, int, int]]:
    spec = importlib.util.find_spec(library)
    folders = spec.submodule_search_locations if spec else None
    return sorted(stamp for folder in folders or () for stamp in _sources(folder, recursive))


def _sources(folder: str | Path, recursive: bool) -> Iterator[tuple[str, int, int]]:
    try:
        with os.scandir(folder) as entries:
            for entry in entries:
                if entry.name.endswith((".py", ".so", ".pyd")):
                    yield entry.path, entry.stat().st_size, entry.stat().st_mtime_ns
                elif recursive and entry.name != "__pycache__" and entry.is_dir():
                    yield from _sources(entry.path, recursive)
    except OSError:
        return


def _processor() -> list[str]:
    """Code is compiled for this processor's instructions, and a home folder may be shared by unlike machines."""
    try:
        with open("/proc/cpuinfo", encoding="utf-8", errors="replace") as file:
            first = file.read(2**14).partition("\n\n")[0].splitlines()
    except OSError:
        first = []
    wanted = ("vendor_id", "model", "cpu family", "flags", "Features", "CPU implementer", "CPU part")
    return [platform.machine(), *([line for line in first if line.startswith(wanted)] or [platform.node()])]


_AT_IMPORT = sorted(_sources(_PACKAGE, recursive=True))
