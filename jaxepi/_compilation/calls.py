"""`compiled`: `jax.jit` that keeps its code on disk, and traces again when the user's code has changed."""

import contextlib
import contextvars
import dataclasses
import functools
import inspect
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from . import edits, effort, internals, programs
from .snapshot import Snapshot

_Value = TypeVar("_Value")
_MOST_SIGNATURES = 128
_REMEMBERING = threading.Lock()
_tallies: dict[Hashable, Any] = {}
_study = 0


def begin_study() -> None:
    """A function of the user's that reads a file, or the like, is traced once for each study that calls this."""
    global _study
    _study += 1


class _Signature(NamedTuple):
    """All of a call but its numbers. A static argument's place is its position or its name."""

    structure: jax.tree_util.PyTreeDef
    static: tuple[tuple[int | str, Any], ...]
    types: tuple[Any, ...]
    settings: tuple

    def arguments(self, leaves: Sequence[Any]) -> tuple[list[Any], dict[str, Any]]:
        args, kwargs = self.structure.unflatten(leaves)
        for place, value in self.static:
            (args if isinstance(place, int) else kwargs)[place] = value
        return args, kwargs


class _Reading:
    """What a call's code is and reads. Calls with one `digest` have one program.

    In another process that holds only if `is_portable`: every piece of the user's code has a fingerprint of its trace.
    """

    def __init__(self, fn: Callable, signature: _Signature, leaves: Sequence[Any]):
        self.snapshot = snapshot = Snapshot(_tallies)
        kinds = tuple(edits.FINGERPRINTS)
        parts, rest = jax.tree.flatten(signature.structure.unflatten(leaves), lambda node: isinstance(node, kinds))
        snapshot.add((fn, signature.static))
        self._takes_users_function = snapshot.has_user_code
        snapshot.add(rest)
        self.is_portable = not snapshot.has_user_code
        fingerprints = []
        for part in parts:
            snapshot.add(jax.tree.structure(part))
            if snapshot.has_user_code and isinstance(part, kinds):
                fingerprints.append(next(f for kind, f in edits.FINGERPRINTS.items() if isinstance(part, kind))(part))
        known = [fingerprint for fingerprint in fingerprints if fingerprint is not None]
        self.is_portable &= len(known) == len(fingerprints) and snapshot.is_complete and not snapshot.has_tracers
        if not self.is_portable:
            snapshot.follow()
        self._snapshots, self._study = [snapshot, *(fingerprint.snapshot for fingerprint in known)], _study
        visit = _study if self._takes_users_function and not snapshot.is_complete else None
        self.digest = repr((snapshot.digest, [fingerprint.digest for fingerprint in known], signature.types, visit))

    def holds(self) -> bool:
        return all(map(Snapshot.holds, self._snapshots))

    def is_current(self) -> bool:
        if self._takes_users_function and self._study == _study:
            return self.holds()
        return all(map(edits.is_current, self._snapshots))


class _Specialised:
    """A function for one signature, as a function of the leaves of its arguments."""

    def __init__(self, fn: Callable, signature: _Signature, reading: _Reading):
        self.reading = reading
        self.executables: dict[tuple, Callable] = {}

        def of_leaves(*leaves: Any) -> Any:
            args, kwargs = signature.arguments(leaves)
            with edits.tracing(self.reading.snapshot):
                return fn(*args, **kwargs)

        of_leaves.__name__ = of_leaves.__qualname__ = getattr(fn, "__name__", "function")
        self.jitted = jax.jit(of_leaves)

    def code_for(self, leaves: Sequence[Any]) -> Callable:
        if not _runs_at_once() or self.reading.snapshot.has_tracers or internals.is_traced(leaves):
            return self.jitted
        places = tuple(map(_place, leaves))
        key = (effort.chosen.get(), places)
        if (executable := self.executables.get(key)) is None:
            description = self.reading.digest if self.reading.is_portable and not any(places) else None
            executable = programs.executable(self.jitted, leaves, description, self.reading.snapshot.parts)
            self.executables[key] = executable
        return executable


def _runs_at_once() -> bool:
    return not (jax.config.jax_disable_jit or jax.config.jax_debug_nans or internals.is_recording())  # type: ignore[attr-defined]


def _place(leaf: Any) -> Any:
    return not isinstance(leaf, internals.Tracer) and getattr(leaf, "committed", False) and leaf.sharding


def _kind(leaf: Any) -> tuple:
    """Leaves of one kind can go to the same code."""
    if type(leaf) is np.ndarray:
        return leaf.shape, leaf.dtype
    return type(leaf), getattr(leaf, "aval", None) or jax.typeof(leaf), _place(leaf)


def _types(leaves: Sequence[Any], settings: tuple) -> tuple:
    return tuple([_numpy_type(x.shape, x.dtype, settings) if type(x) is np.ndarray else jax.typeof(x) for x in leaves])


@functools.lru_cache(maxsize=1024)
def _numpy_type(shape: tuple[int, ...], dtype: np.dtype, settings: tuple) -> Any:
    """JAX takes longer to find this than to run a small program."""
    return jax.typeof(np.broadcast_to(np.zeros((), dtype), shape))


class Compiled:
    """A function that `compiled` has wrapped."""

    def __init__(self, fn: Callable, static: Iterable[int | str]):
        functools.update_wrapper(self, fn, updated=())
        self._fn, self._static = fn, set(static)
        if self._static:
            pairs = enumerate(inspect.signature(fn).parameters)
            self._static.update(*[pair for pair in pairs if not self._static.isdisjoint(pair)])
        self._known: dict[_Signature, _Specialised] = {}
        internals.clear_with_jax(self)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with edits.any_edition():
            specialised, leaves = self._specialised(args, kwargs)
            return specialised.code_for(leaves)(*leaves)

    def trace(self, *args: Any, **kwargs: Any) -> jax.stages.Traced:
        """The trace, whose inputs are the leaves of the arguments that are not static."""
        with edits.any_edition():
            specialised, leaves = self._specialised(args, kwargs)
            return specialised.jitted.trace(*leaves)

    def eval_shape(self, *args: Any, **kwargs: Any) -> Any:
        return self.trace(*args, **kwargs).out_info

    @contextlib.contextmanager
    def compiling_meanwhile(self, *args: Any) -> Iterator[None]:
        """Get the code for a later call ready on another thread, as XLA frees Python while it works. Shapes will do."""
        settings = internals.tracing_settings()
        with edits.any_edition():
            specialised, leaves = self._specialised(args, {})

        def prepare() -> None:
            # The later call will raise any error, and will compile by itself if its thread has settings of its own.
            if internals.tracing_settings() == settings:
                with edits.any_edition():
                    specialised.code_for(leaves)

        with ThreadPoolExecutor(1) as pool:
            if not specialised.executables:
                pool.submit(contextvars.copy_context().run, prepare)
            yield

    def bind(self, *leading: Any, **named: Any) -> Callable[..., Any]:
        """Like `functools.partial`, but quicker to call. None of the remaining arguments may be static."""
        begin_study()
        count = len(jax.tree.leaves([part for place, part in enumerate(leading) if place not in self._static]))
        known: dict[tuple, tuple[_Specialised, Callable, tuple[list, list]]] = {}

        def call(*rest: Any) -> Any:
            leaves, structure = jax.tree.flatten(rest)
            key = (structure, *map(_kind, leaves), internals.tracing_settings(), effort.chosen.get(), _runs_at_once())
            if (found := known.get(key)) is None or not found[0].reading.holds():
                specialised, every = self._specialised((*leading, *rest), named)
                bound = every[:count], every[count + len(leaves) :]
                found = known[key] = specialised, specialised.code_for(every), bound
            _, code, (before, after) = found
            return code(*before, *leaves, *after)

        return call

    def cache_clear(self) -> None:
        self._known.clear()

    def __reduce__(self) -> str:
        return self.__qualname__  # type: ignore[attr-defined]

    def _specialised(self, args: Sequence[Any], kwargs: dict[str, Any]) -> tuple[_Specialised, list[Any]]:
        args, kwargs = list(args), dict(kwargs)
        static: list[tuple[int | str, Any]] = []
        for place in filter(self._static.__contains__, range(len(args))):
            static.append((place, args[place]))
            args[place] = None
        static += [(name, kwargs.pop(name)) for name in sorted(kwargs) if name in self._static]
        leaves, structure = jax.tree.flatten((args, kwargs))
        settings = internals.tracing_settings()
        signature = _Signature(structure, tuple(static), _types(leaves, settings), settings)
        found = self._known.get(signature)
        if found is None or not found.reading.is_current():
            reading = _Reading(self._fn, signature, leaves)
            if found is not None and found.reading.digest == reading.digest:
                found.reading = reading
            else:
                if found is not None and not reading.is_portable:
                    edits.note_edit()
                found = _Specialised(self._fn, signature, reading)
                with _REMEMBERING:
                    self._known[signature] = found
                    if len(self._known) > _MOST_SIGNATURES:
                        del self._known[next(iter(self._known))]
        return found, leaves


def compiled(
    fn: Callable | None = None,
    /,
    *,
    static_argnums: int | Iterable[int] = (),
    static_argnames: str | Iterable[str] = (),
) -> Any:
    """`jax.jit` for the library's own functions.

    A later process may load the code without running `fn`. So `fn` must depend on nothing but its arguments and the
    source, and do nothing but return its result: no warning, no list filled on the side.
    """
    if fn is None:
        return functools.partial(compiled, static_argnums=static_argnums, static_argnames=static_argnames)
    positions = [static_argnums] if isinstance(static_argnums, int) else static_argnums
    names = [static_argnames] if isinstance(static_argnames, str) else static_argnames
    return Compiled(fn, [*positions, *names])


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Fact:
    value: Any


def remembered(fn: Callable[..., _Value], static_argnums: int | Iterable[int] = ()) -> Callable[..., _Value]:
    """For a hashable fact about the structure of the arguments that takes a trace to find. It is kept as code is."""
    find = compiled(lambda *args: _Fact(fn(*args)), static_argnums=static_argnums)
    return functools.wraps(fn)(lambda *args: find(*args).value)
