"""Stratified models: values given by group label, mixing between groups, and movement from one to another."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._errors import ModelError, shorten, unknown
from .._numerics.ratios import symmetrised
from .flows import Flow, Move, State

Groups = tuple[str, ...]


def as_groups(groups: Any) -> Groups | None:
    if groups is None:
        return None
    if isinstance(groups, str | Mapping) or not isinstance(groups, Iterable) or not (labels := tuple(groups)):
        raise ModelError('groups must be a list of labels, such as ["young", "old"].')
    labels = tuple(map(str, labels))
    if len(set(labels)) < len(labels):
        raise ModelError(f"groups repeats {max(labels, key=labels.count)!r}. List each label once.")
    return labels


def has_labels(value: Any) -> bool:
    """Whether this is a pandas object with an index of the user's, found without importing pandas."""
    return hasattr(value, "to_numpy") and type(getattr(value, "index", None)).__name__ not in ("RangeIndex", "NoneType")


def _order(labels: Iterable[Any], groups: Groups, name: str, complete: bool = True) -> list[Any]:
    """Where each group is among `labels`, or None."""
    listed = list(map(str, labels))
    positions = {label: i for i, label in enumerate(listed)}
    if len(positions) < len(listed):
        raise ModelError(f"{name} repeats the label {max(listed, key=listed.count)!r}. Give each group once.")
    for label in positions.keys() - set(groups):
        raise ModelError(f"The labels of {name} differ from the model's groups. {unknown('group', label, groups)}")
    if complete and (missing := [label for label in groups if label not in positions]):
        raise ModelError(f"{name} has no value for {shorten(', '.join(map(repr, missing)))}. Give one for each group.")
    return [positions.get(label) for label in groups]


def in_group_order(value: Any, groups: Groups | None, name: str, *, omitted_is_zero: bool = False) -> Any:
    """The entries of a dict, Series or DataFrame in the order of `groups`. Anything else is returned as it is."""
    if groups is None or not (has_labels(value) or isinstance(value, Mapping)):
        return value
    if getattr(value, "ndim", 1) == 2:
        return value.to_numpy()[np.ix_(_order(value.index, groups, name), _order(value.columns, groups, name))]
    labels, entries = zip(*value.items(), strict=True) if len(value) else ((), ())
    order = _order(labels, groups, name, complete=not omitted_is_zero)
    return [0.0 if i is None else in_group_order(entries[i], groups, name) for i in order]


def reciprocal(contacts: Any, population: Any) -> Any:
    """The contact matrix corrected so that two groups have as many contacts with each other in either direction.

    Entry (i, j) becomes (Nᵢ Cᵢⱼ + Nⱼ Cⱼᵢ) / (2 Nᵢ). A DataFrame keeps its labels.
    """
    if not has_labels(contacts):
        return symmetrised(_square(contacts, np.size(population), "contacts"), jnp.asarray(population, dtype=float))
    groups = tuple(map(str, contacts.index))
    corrected = reciprocal(
        in_group_order(contacts, groups, "contacts"), in_group_order(population, groups, "population")
    )
    return type(contacts)(np.asarray(corrected), index=contacts.index, columns=contacts.index)


def _square(matrix: Any, size: int, name: str) -> Float[Array, "groups groups"]:
    if np.shape(matrix) != (size, size):
        raise ModelError(f"{name} has shape {np.shape(matrix)}, but there are {size} groups. Give a row for each.")
    return jnp.asarray(matrix, dtype=float)


def movement(
    name: str, y: State, rates: Float[ArrayLike, "..."], compartments: Sequence[str] | None = None
) -> dict[str, Flow]:
    """Flows that move people between groups within each compartment, for use as `**movement(...)` in `flows`.

    `rates` are per person: a matrix, from row to column, or for ageing a list from each group to the next, which is
    one shorter than the groups. The flows are called like `name_S_out` and `name_S_in`. By default every compartment
    with groups takes part.
    """
    rates = jnp.asarray(rates, dtype=float)
    flows: dict[str, Flow] = {}
    names = [compartments] if isinstance(compartments, str) else compartments
    for compartment in [c for c in y if jnp.ndim(y[c])] or list(y) if names is None else names:
        people = y[compartment]
        size = len(people) if people.ndim == 1 else 0
        if size and rates.shape == (size - 1,):
            leaving = jnp.append(rates, 0.0) * people
            arriving = jnp.roll(leaving, 1)
        elif size and rates.shape == (size, size):
            between = rates * (1 - np.eye(size))
            leaving, arriving = between.sum(1) * people, people @ between
        else:
            raise ModelError(
                f"Movement {name!r} has rates of shape {rates.shape}, but {compartment} has shape {people.shape}. For "
                "n groups give an n by n matrix, or for ageing n - 1 rates, since the oldest have nowhere to go."
            )
        flows[f"{name}_{compartment}_out"] = Move(compartment, None, leaving)
        flows[f"{name}_{compartment}_in"] = Move(None, compartment, arriving)
    return flows
