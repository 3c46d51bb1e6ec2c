"""The whole analysis of a model, as one HTML page that needs no network and runs no script."""

import functools
import importlib.metadata
import math
import os
import platform
from collections.abc import Callable, Mapping
from importlib import resources
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from ... import __version__
from ..._analysis.endemic.analysis import MAX_STEPS, checked_settings
from ..._analysis.r0.base import default_tolerance
from ..._analysis.simulate.solve import simulation_options
from ..._compilation import compiling_quickly, is_traced
from ..._errors import JaxepiError, ModelError, shorten
from ..._files import PathLike, atomic_path
from ..._model.file_model import FileModel
from ..._model.model import Model, check_model
from ..._network.declarations import as_time
from ..._numerics.precision import float_type
from ..._studies.progress import progress_bar
from ..equations.notations import escaped
from . import courses, estimates, invasion, outbreak, structure
from .crossing import Range, threshold_plot
from .diagram import diagram
from .findings import Attempt, Findings
from .markup import R0, Html, joined, table, tag

if TYPE_CHECKING:
    from ..._studies.fitting.estimate import Estimate
    from ..._studies.scenarios import Comparison

_LIBRARIES = ("jax", "jaxlib", "equinox", "diffrax", "numpy", "scipy", "sympy", "matplotlib")
# With no more in the state, optimising the code of the analyses would take longer than running it.
_FEW_ENTRIES = 12
# Even if some text slipped through unescaped, the browser would neither run nor fetch anything.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


def report(
    model: Model,
    path: PathLike,
    fit: "Estimate | PathLike | None" = None,
    *,
    title: str | None = None,
    scenarios: "Comparison | Mapping[str, Mapping[str, Any]] | None" = None,
    until: Any = None,
    vary: Mapping[str, tuple[float, float]] | None = None,
    progress: bool | None = None,
) -> dict[str, str]:
    """Write the model's equations, R0, sensitivities, time courses and endemic state to one self-contained HTML page.

    Args:
        model: any model.
        path: the page, which is replaced atomically.
        fit: a fit or posterior to include with its Rt, or the file that it was saved to. The sections before it
            describe `model`.
        title: the heading. By default the name in the model's file, or that of its class.
        scenarios: the result of `compare`, or changes for it to compare: on the fit if there is one, else on `model`.
        until: the last time or date of the time courses and scenarios.
            By default they show the first wave, and then the long run.
        vary: `{name: (low, high)}` for the threshold plot. By default the most influential parameter of transmission.
        progress: whether to show a bar. By default it appears in a terminal or a notebook.

    Returns:
        The reason for each section that does not apply or has failed, by the section's id. The page gives it too.

    Raises:
        JaxepiError: if an argument is invalid, or the page cannot be written.

    Example:
        >>> import jaxepi as je
        >>> list(je.report(je.load("siqr"), "siqr.html"))  # without a fit, that section is left out
        ['fit']
    """
    check_model(model)
    if not isinstance(path, str | os.PathLike):
        raise JaxepiError(f"report takes a model and then the page's path, not {type(path).__name__}.")
    if is_traced(model):
        raise ModelError("A report needs plain values. Call it outside jit, grad and vmap.")
    estimate = _as_fit(model, fit)
    if estimate is not None and estimates.is_fitted(model, estimate):
        from ..._studies.scenarios.study import with_data_origin

        model = with_data_origin(model, estimate)
    until = as_time(model, until)
    if until is not None and not (isinstance(until, int | float | np.integer | np.floating) and 0 < until < math.inf):
        raise JaxepiError(f"until must be a positive time: got {shorten(until)}.")
    until = None if until is None else float(until)
    sections: dict[str, tuple[str, Callable[[Findings], Html]]] = {
        "r0": (R0, invasion.reproduction),
        "diagram": ("Flow diagram", diagram),
        "equations": ("Equations", structure.equations),
        "parameters": ("Parameters", structure.parameters),
        "disease_free": ("Disease-free state", invasion.free_state),
        "matrices": ("F and V", structure.matrices),
        "sensitivity": (f"Sensitivity of {R0}", invasion.sensitivities),
        "threshold": ("Threshold", functools.partial(threshold_plot, chosen=_as_range(model, vary))),
        "outbreak": ("Chance of an outbreak", outbreak.chance_of_outbreak),
        "time_courses": ("Time courses", functools.partial(courses.time_courses, until=until)),
        "endemic": ("Endemic state", courses.endemic_state),
        "fit": ("Fit to data", lambda _: estimates.fitted(estimate)),
    }
    findings, contents, omitted = Findings(model), {}, {}
    if estimate is not None:
        sections["r_effective"] = ("Rt", lambda _: estimates.effective(estimate))
    if scenarios is not None:
        from .scenarios import compared, side_by_side

        # A mistake in a scenario is the caller's to mend, so it is raised before the rest of the work.
        comparison = compared(findings, scenarios, estimate, until)
        sections["scenarios"] = ("Scenarios", lambda _: side_by_side(comparison))
    sections["versions"] = ("Versions and tolerances", _versions)
    with (
        atomic_path(path) as scratch,
        progress_bar("Report", len(sections), progress, unit=" sections") as bar,
        compiling_quickly(sum(map(np.size, model.initial.values())) <= _FEW_ENTRIES and not model.groups),
    ):
        # A folder that cannot be written to is found out before the work, not after it.
        scratch.touch()
        for key, (heading, write) in sections.items():
            attempt = Attempt(functools.partial(write, findings))
            if attempt.reason:
                omitted[key] = attempt.reason
            contents[key] = (
                heading,
                attempt.if_any or tag("p", tag("b", "Not shown. "), attempt.reason, kind="omitted"),
            )
            bar.update()
        preface = joined([tag("p", _description(model)), estimates.unfitted_warning(model, estimate)])
        page = _page(str(title or own_title(model) or "Model"), preface, contents)
        scratch.write_text(page, encoding="utf-8", newline="")
    return omitted


def own_title(model: Model) -> str:
    """The name in a model's file, which may be empty, or that of its class."""
    return model.name if isinstance(model, FileModel) else type(model).__name__


def _description(model: Model) -> str:
    """The first line of a class's docstring. A dataclass without one gets its signature, which is no use."""
    text = "" if isinstance(model, FileModel) else (type(model).__doc__ or "").strip().partition("\n")[0]
    return "" if text.startswith(f"{type(model).__name__}(") else text


def _as_range(model: Model, vary: Mapping[str, tuple[float, float]] | None) -> Range | None:
    if vary is None:
        return None
    try:
        ((name, (low, high)),) = vary.items()
        chosen = Range(name, float(low), float(high))
    except (AttributeError, TypeError, ValueError):
        raise JaxepiError(f"vary takes one parameter, as in {{'beta': (0.1, 1)}}: got {shorten(vary)}.") from None
    if not -math.inf < chosen.low < chosen.high < math.inf:
        raise JaxepiError(f"The range from {chosen.low:g} to {chosen.high:g} is empty or endless. Give low < high.")
    if rank := jnp.ndim(model.parameters[name]):
        raise ModelError(f"{name} is an array. Name one entry, such as {name}{'.0' * rank}.")
    return chosen


def _as_fit(model: Model, fit: "Estimate | PathLike | None") -> "Estimate | None":
    if fit is None:
        return None
    from ..._formats.saved_fits import load_fit
    from ..._studies.fitting.estimate import Estimate

    if isinstance(fit, Estimate):
        return fit
    if not isinstance(fit, str | os.PathLike):
        raise JaxepiError(f"fit takes a fit, a posterior or the path of a saved one, not {type(fit).__name__}.")
    try:
        return load_fit(fit)
    except ModelError:
        # A file cannot hold the user's own class.
        return load_fit(fit, model=model)


def _versions(findings: Findings) -> Html:
    versions = [("jaxepi", __version__), ("Python", platform.python_version())]
    versions += [(name, importlib.metadata.version(name)) for name in _LIBRARIES]
    method = simulation_options().method
    tolerances = [
        (f"{R0} and growth rate, rtol", f"{default_tolerance():g}"),
        ("Time courses, rtol", f"{method.rtol:g}"),
        ("Time courses, solver", type(method.solver).__name__),
        ("Endemic orbit, rtol", f"{checked_settings(1, None, MAX_STEPS).rtol:g}"),
        ("Numbers", str(float_type())),
        ("Device", jax.default_backend()),
    ]
    return tag("div", table(("Software", "Version"), versions), table(("Setting", "Value"), tolerances), kind="columns")


def _page(title: str, preface: Html, sections: Mapping[str, tuple[str, Html]]) -> str:
    style = resources.files(__name__).joinpath("page.css").read_text(encoding="utf-8")
    links = "".join(f'<a href="#{key}">{joined([heading])}</a>' for key, (heading, _) in sections.items())
    body = "\n".join(
        f'<section id="{key}">{tag("h2", heading)}{content}</section>' for key, (heading, content) in sections.items()
    )
    header = tag("header", tag("h1", title), preface, tag("nav", Html(links)))
    return (
        f'<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f'<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escaped(title)}</title>\n<style>\n{style}</style>\n</head>\n"
        f"<body>\n{header}\n<main>\n{body}\n</main>\n</body>\n</html>\n"
    )
