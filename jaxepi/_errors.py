"""The exceptions that jaxepi raises, and the wording that their messages share."""

import difflib
from collections.abc import Iterable


class JaxepiError(ValueError):
    """Bad input or a failed computation. The message names the cause and the remedy."""


class ModelError(JaxepiError):
    """A model, model file or expression is invalid, or does not suit the analysis asked of it."""


class DataError(JaxepiError):
    """A data table cannot be read without guessing."""


class SolveError(JaxepiError):
    """A computation did not reach its tolerance, or the model's values rule out an answer."""


def shorten(text: object, width: int = 80) -> str:
    """Users' text, cut to a length that keeps a message readable."""
    text = str(text)
    return text if len(text) <= width else text[: width - 3] + "..."


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """A sentence saying that `name` is no known `kind`, with the nearest name or else the choices."""
    name, choices = shorten(name), list(known)
    nearest = [choice for choice in choices if choice.lower() == name.lower() or choice.endswith(f".{name}")]
    nearest = nearest or difflib.get_close_matches(name, choices[:5000], n=1)
    if nearest:
        return f"Unknown {kind} {name!r}. Did you mean {nearest[0]!r}?"
    listed = ", ".join(choice if choice.isprintable() else repr(choice) for choice in choices[:200])
    return f"Unknown {kind} {name!r}. Known: {shorten(listed, 200) or 'none'}."
