"""Reading model files."""

import re
from collections import OrderedDict
from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np

from .._errors import ModelError, shorten, unknown
from .._model.axes import AXES, Axes, Groups, as_axes, as_groups
from .._model.calendar import CALENDAR, Calendar, as_date, as_origin, as_time_unit
from .._model.events import WrittenEvent
from .._model.expressions import NAME_PATTERN, Expression, parse
from .._model.file_model import FileModel, WrittenFlow, WrittenMovement
from .._model.flows import Pulse
from .._model.kernels import KERNELS
from .._model.labels import as_labelled, first_index, in_group_order
from .._model.placing import Placing
from .._model.renewal import Renewal
from .._model.stages import Stages, as_stages, expanded
from .._model.subclassing import SECTIONS
from .._model.values import formulas
from .attachments import attached, is_attachment
from .file_values import built, check_ends, finite, read_parameter, read_period, read_pulse, read_reaction, read_route
from .file_values import read_value as read_value
from .toml_source import Source, check_keys

FORMAT = 1
_SETTINGS = ("format", "name", "infected", "period", "groups", "origin", "time_unit", "signed", "variables", "outputs")
_SECTIONS: tuple[str, ...]
_SECTIONS = ("compartments", "parameters", "define", "flows", "movement", "pulses", "stages", "disease_free", "renewal")
_SECTIONS += ("events",)
# No expression starts like this, so `after` stays free as a name: "after * I" is a rate.
_STAY = re.compile(r"after\s+(?=[\w.(])|after(?=\()")


# A file holds only constants, which must be known to be checked, even if it is loaded under `jit`.
@jax.ensure_compile_time_eval()
def read_model(source: Source) -> FileModel | Renewal:
    _check_layout(source)
    if "renewal" in source.content:
        return _renewal(source)
    compartments, taken = tuple(source.table("compartments")), {"t": "the time"}
    for section in ("compartments", "parameters", "define"):
        for name, value in source.table(section).items():
            with source.at(section, name):
                # A definition may revise a parameter, which it then has to mention.
                revises = section == "define" and name in source.table("parameters") and name in parse(str(value)).names
                if not revises:
                    _claim(name, section, taken)

    groups, stages = _groups(source), _stages(source, compartments, taken)
    axes, calendar = as_axes(groups), _calendar(source)
    # The model does this again, but cannot tell the line of a fault.
    placing = Placing(axes, calendar)
    names, parameters = list(source.table("parameters")), OrderedDict()
    for name, value in source.table("parameters").items():
        with source.at("parameters", name):
            parameters[name] = _checked(read_parameter(source, value, axes, calendar), names)
            placing.parameter(name, parameters[name])

    known: dict[str, Any] = {AXES: axes, CALENDAR: calendar, **dict.fromkeys(["t", *compartments, *names])}
    definitions = {}
    for name, text in source.table("define").items():
        with source.at("define", name):
            definitions[name] = _expression(text, known)
        known[name] = None

    with source.at(None, "infected"):
        infected = _infected(source.content.get("infected"), compartments)
    flows, pulses = [], {}
    for name, text in source.table("flows").items():
        with source.at("flows", name):
            flows.append(_flow(name, text, compartments, infected, known))
            if flows[-1].changes or flows[-1].is_reversible:
                _check_no_stages([*dict(flows[-1].changes), flows[-1].source, flows[-1].target], stages)
    events = []
    for name, table in source.table("events").items():
        with source.at("events", name):
            events.append(_event(name, table, compartments, known))
            _check_no_stages(dict(events[-1].assignments), stages)
    with source.at(None, "signed"):
        signed = _flag(source.content, "signed", False)
    with source.at(None, "variables"):
        variables = _listed(source.content.get("variables", []), "compartment", compartments)
        _check_variables(variables, flows, infected)
    with source.at(None, "outputs"):
        outputs = source.content.get("outputs")
        outputs = outputs if outputs is None else _listed(outputs, "definition or parameter", {*definitions, *names})
    movements = []
    for name, table in source.table("movement").items():
        with source.at("movement", name):
            movements.append(_movement(name, table, compartments, known))
    for name, table in source.table("pulses").items():
        with source.at("pulses", name):
            pulses[name] = _checked(_pulse(source, name, table, compartments, axes), names)
            placing.part(name, pulses[name])
    with source.at(None, "period"):
        period = read_period(source.content.get("period"))
    initial = _state(source, "compartments", compartments, names, groups)
    supplied = _state(source, "disease_free", compartments, names, groups) if "disease_free" in source.content else None
    with source.at():
        return FileModel(
            compartments=expanded(compartments, stages),
            infected=expanded(infected, stages),
            _definitions=tuple(definitions.items()),
            _flows=tuple(flows),
            _movements=tuple(movements),
            _document=source.document,
            _parameters=parameters,
            _stages=stages,
            _signed=signed,
            _events=tuple(events),
            _variables=variables,
            _reported=outputs,
            groups=groups,
            origin=source.content.get("origin"),
            time_unit=calendar.time_unit,
            initial=initial,
            pulses=pulses,
            period=period,
            disease_free=supplied,
        )


def _check_layout(source: Source) -> None:
    content = source.content
    with source.at(None, "format"):
        if content.get("format", FORMAT) != FORMAT:
            raise ModelError(f"This version of jaxepi reads model files of format {FORMAT}. Upgrade it.")
    for key in content:
        with source.at(None, key):
            check_keys({key: None}, (), (*_SETTINGS, *_SECTIONS))
    with source.at(None, "name"):
        if not isinstance(content.get("name", ""), str):
            raise ModelError("The name must be text in quotes.")
    for section in ("renewal",) if "renewal" in content else ("compartments", "flows"):
        with source.at():
            if not source.table(section):
                raise ModelError(f"The section [{section}] is missing or empty. Add it.")


def _check_name(name: str) -> None:
    if not re.fullmatch(NAME_PATTERN, name):
        raise ModelError("A name holds only letters, digits and underscores, and does not start with a digit.")


def _claim(name: str, section: str, taken: dict[str, str]) -> None:
    _check_name(name)
    if name in taken:
        raise ModelError(f"The name {name!r} is already {taken[name]}. Choose another.")
    if section == "parameters" and name in SECTIONS:
        raise ModelError(f"The name {name!r} is kept for dotted names such as initial.S. Choose another.")
    taken[name] = f"used in [{section}]"


def _groups(source: Source) -> Groups | None:
    """Those that the file lists, or else those of the first table that it names."""
    for section in () if "groups" in source.content else ("parameters", "compartments"):
        for name, value in source.table(section).items():
            if is_attachment(value):
                with source.at(section, name):
                    if labels := first_index(attached(source, value, Axes({}))):
                        return as_groups(labels)
    with source.at(None, "groups"):
        return as_groups(source.content.get("groups"))


def _calendar(source: Source) -> Calendar:
    with source.at(None, "origin"):
        origin = as_date(as_origin(source.content.get("origin")))
    with source.at(None, "time_unit"):
        return Calendar(origin, as_time_unit(source.content.get("time_unit")))


def _stages(source: Source, compartments: Collection[str], taken: dict[str, str]) -> Stages:
    stages: Stages = ()
    for name, count in source.table("stages").items():
        with source.at("stages", name):
            stages += as_stages({name: count}, compartments)
            for stage in expanded([name], stages):
                _claim(stage, "stages", taken)
    return stages


def _renewal(source: Source) -> Renewal:
    for key in source.content:
        with source.at(None, key):
            if key not in ("format", "name", "renewal"):
                raise ModelError("A file with [renewal] holds nothing else but a name. Remove one of the two.")
    table = source.table("renewal")
    with source.at(None, "renewal"):
        check_keys(table, ("contact", "kernel"))
    with source.at("renewal", "contact"):
        contact = _checked(read_parameter(source, table["contact"], Axes({}), Calendar()), ())
    with source.at("renewal", "kernel"):
        if not isinstance(table["kernel"], dict):
            raise ModelError('Expected a table such as { kind = "gamma", mean = 5, shape = 2 }.')
        kernel = built(table["kernel"], "kind", KERNELS)
    with source.at(None, "renewal"):
        return Renewal(contact, kernel)


def _movement(name: str, table: Any, compartments: Collection[str], known: Mapping[str, Any]) -> WrittenMovement:
    table = table if isinstance(table, dict) else {"rates": table}
    check_keys(table, ("rates",), ("compartments", "axis"))
    moving = table.get("compartments")
    if moving is not None and not (isinstance(moving, list) and all(isinstance(entry, str) for entry in moving)):
        raise ModelError('List the compartments that move, as in compartments = ["S", "R"].')
    for compartment in set(moving or ()) - set(compartments):
        raise ModelError(unknown("compartment", compartment, compartments))
    if "axis" in table:
        known[AXES].number(str(table["axis"]))
    rates = _expression(table["rates"], known)
    return WrittenMovement(name, rates, None if moving is None else tuple(moving), table.get("axis"))


def _checked(value: Any, parameters: Collection[str]) -> Any:
    for expression in formulas(value):
        expression.check_names(parameters)
    return value


def _expression(text: Any, known: Mapping[str, Any]) -> Expression:
    if isinstance(text, bool) or not isinstance(text, str | int | float):
        raise ModelError('Expected an expression in quotes, such as "S + I + R".')
    expression = parse(str(text))
    expression.check_names(known)
    expression.check_context(known)
    return expression


def _infected(names: Any, compartments: Collection[str]) -> tuple[str, ...]:
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise ModelError('List the infected compartments above the first section, as in infected = ["E", "I"].')
    return _listed(names, "compartment", compartments)


def _listed(names: Any, kind: str, known: Collection[str]) -> tuple[str, ...]:
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise ModelError('Expected a list of names, such as ["x", "y"].')
    for name in names:
        if name not in known:
            raise ModelError(unknown(kind, name, known))
    return tuple(names)


def _flag(table: Mapping[str, Any], key: str, default: bool) -> bool:
    if not isinstance(value := table.get(key, default), bool):
        raise ModelError(f"Give {key} as true or false.")
    return value


def _check_no_stages(names: Collection[str | None], stages: Stages) -> None:
    for name in dict(stages).keys() & set(names):
        raise ModelError(f"{name} has stages, which only plain flows and pulses can follow. Write its stages out.")


def _check_variables(variables: Collection[str], flows: Collection[WrittenFlow], infected: Collection[str]) -> None:
    shared = (flow for flow in flows if flow.changes or (flow.source and flow.target))
    people = set[str | None]().union(*({flow.source, flow.target, *dict(flow.changes)} for flow in shared))
    for name in set(infected).intersection(variables):
        raise ModelError(f"{name} is listed as infected, so it is no variable. Take it out of `variables`.")
    for name in filter(people.__contains__, variables):
        raise ModelError(f'{name} holds people, so it is no variable. A variable changes by a flow such as "-> x: k".')


def _event(name: str, table: Any, compartments: Collection[str], known: Mapping[str, Any]) -> WrittenEvent:
    if not isinstance(table, dict) or not isinstance(table.get("set"), dict) or not table["set"]:
        raise ModelError('Expected a table such as { when = "I > 500", set = { S = "S / 2", R = "R + S / 2" } }.')
    check_keys(table, ("when", "set"), WrittenEvent._field_defaults)
    check_ends(table["set"], compartments)
    assignments = tuple((target, _expression(value, known)) for target, value in table["set"].items())
    flags = {key: _flag(table, key, default) for key, default in WrittenEvent._field_defaults.items()}
    return WrittenEvent(name, _expression(table["when"], known), assignments, **flags)


def _flow(
    name: str, text: Any, compartments: Collection[str], infected: Collection[str], known: Mapping[str, Any]
) -> WrittenFlow:
    example = '"I -> R: gamma * I"'
    if not isinstance(text, str) or ":" not in text:
        raise ModelError(f"Expected the form {example}, found {shorten(repr(text))}.")
    route, _, rate = text.partition(":")
    source, target, is_infection = read_route(route.replace("<->", "->"), example)
    if "[" in route:
        raise ModelError("A flow acts on every group. Move between groups with [movement], or multiply by a 0 or 1.")
    source, target, changes = read_reaction(source, target, compartments, infected)
    if is_infection and target not in infected:
        raise ModelError(
            f"An infection (=>) must end in a compartment listed in `infected`, not {target or 'outside'}."
        )
    rate = rate.strip()
    if re.match(r"after\s+-", rate) and "after" not in known:
        raise ModelError("The duration of a stay cannot be negative. Give zero or more.")
    if (stay := _STAY.match(rate)) and (is_infection or source is None or changes or "<->" in route):
        raise ModelError('A stay needs a compartment and a plain arrow, as in "E -> I: after L".')
    expression = _expression(rate[stay.end() if stay else 0 :], known)
    return WrittenFlow(name, source, target, is_infection, expression, bool(stay), changes, "<->" in route)


def _pulse(source: Source, name: str, table: Any, compartments: Collection[str], axes: Axes) -> Pulse:
    if "." in name:
        raise ModelError("A pulse's name cannot hold a dot.")
    pulse = read_pulse(source, table, axes)
    check_ends([end and end.partition("[")[0].strip() for end in (pulse.source, pulse.target)], compartments)
    return pulse


def _state(
    source: Source, section: str, compartments: Collection[str], parameters: Collection[str], groups: Groups | None
) -> dict[str, Any]:
    state = {}
    for name, value in source.table(section).items():
        with source.at(section, name):
            if name not in compartments:
                raise ModelError(unknown("compartment", name, compartments))
            value = attached(source, value, as_axes(groups)) if is_attachment(value) else as_labelled(value, name)
            state[name] = _checked(finite(in_group_order(value, groups, name, omitted_is_zero=True)), parameters)
            if not source.content.get("signed") and not formulas(state[name]) and (np.asarray(state[name]) < 0).any():
                raise ModelError(f"The value of {name} is negative. Give zero or more.")
    return state
