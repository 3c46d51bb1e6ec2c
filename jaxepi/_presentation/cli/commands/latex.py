"""`jaxepi latex`."""

from typing import Any

import click

from ...._files import write_text
from ..options import load_model, model_options
from ..output import print_json


@click.command("latex")
@model_options
@click.option("--part", type=click.Choice(["equations", "matrices"]), help="Only this part.  [default: both]")
@click.option("--out", metavar="FILE.tex", help="Write to a file.")
def command(source: str, settings: tuple[str, ...], as_json: bool, part: Any, out: str | None) -> None:
    """The equations and the F and V matrices as LaTeX."""
    from ...equations import latex

    text = latex(load_model(source, settings), part=part)
    if out is not None:
        write_text(out, text)
    if as_json:
        print_json({"latex": text})
    else:
        click.echo(text if out is None else f"Wrote {out}.\n", nl=False)
