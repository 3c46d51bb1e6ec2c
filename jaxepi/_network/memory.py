"""Reading each structure of model once, and again only if the user's code, or what it reads, has changed."""

import dataclasses
import functools
import hashlib
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._compilation import edits, is_traced
from .._compilation.snapshot import Snapshot
from .._errors import JaxepiError
from .._model.forcings import breakpoints_of, period_of
from .._model.model import Model, check_model
from .._numerics.precision import float_type
from .layout import Shape
from .network import Network


def network_of(model: Model) -> Network:
    check_model(model)
    return _memory_of(model).network


class _Memory:
    """The network of one structure, with a snapshot of what its code read."""

    _snapshot: Snapshot
    _digest: str | None

    def __init__(self, structure: jax.tree_util.PyTreeDef, shapes: tuple[Shape, ...], dtype: Any):
        self._structure = structure
        self._model = structure.unflatten(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
        self._tallies: dict[Hashable, Any] = {}
        self._is_read = False

    def refreshed(self) -> "_Memory":
        if not (self._is_read and edits.is_current(self._snapshot)):
            if self._is_read and not self._snapshot.holds():
                edits.note_edit()
            self._read()
        return self

    def fingerprint(self) -> edits.Fingerprint | None:
        if self._digest is None:
            with edits.tracing(self._snapshot):
                self._digest = _digest(self.network, self._snapshot)
        return edits.Fingerprint(self._digest, self._snapshot) if self._digest else None

    def _read(self) -> None:
        snapshot = Snapshot(self._tallies)
        snapshot.add(self._structure)
        snapshot.follow()
        with edits.tracing(snapshot):
            self.network = Network(self._model)
        self._digest, self._snapshot, self._is_read = None, snapshot, True


_remembered = functools.lru_cache(maxsize=256)(_Memory)


def _memory_of(model: Model) -> _Memory:
    leaves, structure = jax.tree.flatten(model)
    return _remembered(structure, tuple(map(jnp.shape, leaves)), float_type()).refreshed()


def _digest(network: Network, snapshot: Snapshot) -> str:
    """Of all that an analysis takes from the user's code. It is empty if the traces do not show all of that."""
    outline, model = network.outline, network.outline.model
    forcings = [model._values()[name] for name in outline.forcings]

    def breakpoints(numbers: list[Array]) -> list[Array]:
        model = outline.filled(numbers)
        owners = [model._values()[name] for name in outline.forcings]
        return list(map(breakpoints_of, owners if "breakpoints" in model._values() else [*owners, model]))

    traces = [*network.traced, jax.make_jaxpr(breakpoints)(outline.numbers)]
    # A renewal equation's kernel is no part of its flows.
    if model._is_renewal or is_traced([traced.consts for traced in traces]):
        return ""
    settings = Snapshot({})
    settings.add((model.compartments, model.infected, tuple(network.conditions)))
    settings.add(tuple((period_of(forcing), forcing._cycles()) for forcing in forcings))
    settings.add(tuple(value for name in _CLASS_SETTINGS if not callable(value := getattr(type(model), name, None))))
    settings.add(tuple(network.links.items()))
    code = snapshot.digest if snapshot.has_derivative_rules else snapshot.outline
    return hashlib.sha256(repr((code, settings.digest, *map(edits.program_digest, traces))).encode()).hexdigest()


def _fingerprint(model: Model) -> edits.Fingerprint | None:
    try:
        return _memory_of(model).fingerprint()
    except (JaxepiError, TypeError, ValueError):
        # A batch of models, or a faulty one. If that matters, the analysis will say so.
        return None


# What a subclass may set in place of the base class's own constants.
_CLASS_SETTINGS = sorted(
    {name for name, value in vars(Model).items() if not hasattr(value, "__get__")}
    - {name for name in vars(Model) if name.startswith(("__", "_abc_"))}
    - {field.name for field in dataclasses.fields(Model)}
)
edits.register_fingerprint(Model, _fingerprint)
