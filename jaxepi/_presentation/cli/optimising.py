"""What `allocate` and `control` share on the command line."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence

import click

from ..._errors import JaxepiError
from .options import bounds

vary_option = click.option(
    "--vary", multiple=True, required=True, metavar="NAME=LOW:HIGH", help="What may change, and how far. Repeats."
)
starts_option = click.option("--starts", default=3, show_default=True, help="From how many different points to search.")


def read_vary(texts: Sequence[str]) -> dict[str, tuple[float, float]]:
    vary: dict[str, tuple[float, float]] = {}
    for name, ends in (bounds(text, "--vary") for text in texts):
        if name in vary:
            raise JaxepiError(f"--vary names {name} twice. Give each name once.")
        vary[name] = ends
    return vary


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Print warnings as sentences on standard error, after the result so that they are seen."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        yield
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        click.echo(f"Warning: {message}", err=True)
