"""`jaxepi report`."""

import os
from pathlib import Path

import click

from ...._errors import JaxepiError
from ..options import bounds, load_model, model_options, number
from ..output import print_json, shown


@click.command("report")
@model_options
@click.option("--out", metavar="FILE.html", help="The page to write.  [default: MODEL-report.html]")
@click.option("--fit", metavar="FIT.json", help="Include a fit saved by `jaxepi fit --out`.")
@click.option("--title", help="The heading.  [default: the model's name]")
@click.option("--until", metavar="T", help="The end of the time courses.  [default: automatic]")
@click.option("--vary", metavar="NAME=LOW:HIGH", help="The axis of the threshold plot.  [default: automatic]")
def command(
    source: str,
    settings: tuple[str, ...],
    as_json: bool,
    out: str | None,
    fit: str | None,
    title: str | None,
    until: str | None,
    vary: str | None,
) -> None:
    """The whole analysis as one HTML page that works offline."""
    from ...report import own_title, report

    model, name = load_model(source, settings), Path(source).stem
    out = f"{name}-report.html" if out is None else out
    if any(
        read and os.path.isfile(read) and os.path.isfile(out) and os.path.samefile(read, out) for read in (source, fit)
    ):
        raise JaxepiError(f"{out} is one of this report's inputs. Give --out another name.")
    omitted = report(
        model,
        out,
        fit,
        title=title or (os.path.isfile(source) and own_title(model)) or name,
        until=None if until is None else number(until, "--until"),
        vary=None if vary is None else dict([bounds(vary, "--vary")]),
        progress=False if as_json else None,
    )
    if as_json:
        print_json({"out": out, "omitted": omitted})
        return
    click.echo(f"Wrote {out}.")
    for section, reason in omitted.items():
        if section != "fit" or fit is not None:
            click.echo(f"Not shown ({section}): {shown(reason)}")
