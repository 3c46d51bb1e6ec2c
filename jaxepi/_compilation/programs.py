"""Compiling a traced call, and keeping the result on disk under two keys.

An executable is kept under a digest of its program, which cannot be stale but takes a trace to find. A call that can be
described without tracing also gets a small entry that points to its executable.
"""

import contextlib
import contextvars
import gc
import hashlib
import itertools
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax

from . import effort, internals, surroundings
from .simplifying import simplified
from .store import Store, chosen_store

# On a CPU, XLA runs a loop as one kernel only if it touches very few bytes. This admits the solvers' loops, and makes
# them 10 to 30 times faster. XLA ignores a key that it does not know.
_XLA_OPTIONS = {"xla_cpu_small_while_loop_byte_threshold": "2000000"}
_NOTICE = "Compiling..."
# While one of our own calls is compiled, the keys of the executables that are kept for it.
_kept: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("kept", default=None)
_keeps_every_program = False
_loaded, _LOADS_BETWEEN_CHECKS = itertools.count(1), 8


@contextlib.contextmanager
def keeping_every_program() -> Iterator[None]:
    """Keep all that JAX compiles, down to single operations. It is for a process that is ours alone."""
    global _keeps_every_program
    before, _keeps_every_program = _keeps_every_program, True
    try:
        yield
    finally:
        _keeps_every_program = before


def executable(jitted: Any, leaves: Sequence[Any], description: str | None, parts: Sequence[Any]) -> Callable:
    """Compiled code, from disk if possible.

    Args:
        jitted: the function of `leaves`. With a description it is not traced if the code is on disk.
        description: text that decides the program, or None if there is none to be trusted.
        parts: objects of the call, in an order that the description fixes, to which its result's structure may refer.
    """
    _make_room()
    store, options = _store(), effort.options_for(leaves)
    if store is None or description is None or not surroundings.sources_are_those_running():
        return _compile(jitted, leaves, options)[0]
    context = surroundings.tracer_digest() + repr((internals.described_settings(), options)).encode()
    key = _key(context + description.encode())
    # Whatever is wrong with an entry, compiling again mends it.
    with contextlib.suppress(Exception):
        if (entry := store.get(key)) and (program := store.get(entry[:64].decode())):
            return internals.unpickled_call(entry[64:], program, parts.__getitem__)
    call, programs = _compile(jitted, leaves, options)
    if len(programs) == 1 and surroundings.sources_are_those_running():
        positions = {id(part): position for position, part in enumerate(parts)}
        with contextlib.suppress(Exception):
            store.put(key, programs[0].encode() + internals.pickled_call(call, lambda part: positions.get(id(part))))
    return call


def _make_room() -> None:
    """Drop all loaded code before the process has too many memory mappings to load more."""
    if next(_loaded) % _LOADS_BETWEEN_CHECKS == 0 and surroundings.share_of_mappings_used() > 0.75:
        jax.clear_caches()
        gc.collect()


def _compile(jitted: Any, leaves: Sequence[Any], choices: Sequence[dict]) -> tuple[jax.stages.Compiled, list[str]]:
    programs: list[str] = []
    with _notice():
        with internals.without_source_locations():
            traced = jitted.trace(*leaves)
            lowered = internals.with_jaxpr(traced, simplified(traced.jaxpr)).lower()
        token = _kept.set(programs)
        try:
            for options in choices:
                with contextlib.suppress(jax.errors.JaxRuntimeError):
                    return lowered.compile(options), programs
            return lowered.compile(), programs
        finally:
            _kept.reset(token)


def _kept_or_compiled(request: internals.Request) -> Any:
    """The executable of a program that we keep, and None for any other."""
    programs = _kept.get()
    is_ours = programs is not None or _keeps_every_program or _is_called_by_us()
    if not is_ours or request.host_callbacks or (store := _store()) is None:
        return None
    key, found = _key(request.text()), None
    if content := store.get(key):
        with contextlib.suppress(Exception):
            found = internals.load_executable(content, request.backend, request.devices)
    if found is None:
        found = request.compile()
        # At once, because a sort that has run can no longer be serialised.
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            store.put(key, request.serialise(found))
    if programs is not None:
        programs.append(key)
    return found


def _is_called_by_us() -> bool:
    """True of the library's single operations, and of its calls under a plain `grad` or `vmap`."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    return any(name.startswith("jaxepi.") and name not in (__name__, internals.__name__) for name in modules)


def _key(content: bytes) -> str:
    return hashlib.sha256(surroundings.compiler_digest() + content).hexdigest()


def _store() -> Store | None:
    settings = jax.config.values
    return chosen_store(settings["jax_compilation_cache_dir"], settings["jax_enable_compilation_cache"])


@contextlib.contextmanager
def _notice() -> Iterator[None]:
    """On a terminal, a line that says why nothing seems to happen, and is rubbed out afterwards."""

    def show(text: str) -> None:
        with contextlib.suppress(AttributeError, OSError, ValueError):
            if sys.stderr.isatty() and threading.current_thread() is threading.main_thread():
                print(text, end="\r", file=sys.stderr, flush=True)

    show(_NOTICE)
    try:
        yield
    finally:
        show(" " * len(_NOTICE))


if not internals.intercept_compilation(_kept_or_compiled, _XLA_OPTIONS):
    warnings.warn(
        f"jaxepi cannot reach the compiler of JAX {jax.__version__}, so compiled code is not kept and solvers may be "
        "many times slower. Upgrade jaxepi, or before Python starts set XLA_FLAGS=--xla_backend_extra_options="
        + ",".join(f"{key}={value}" for key, value in _XLA_OPTIONS.items()),
        RuntimeWarning,
        stacklevel=2,
    )
