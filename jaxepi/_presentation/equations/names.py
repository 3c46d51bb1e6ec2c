"""How names are written in mathematics: `beta1` as β₁, and the compartment `Ia` as I with the subscript a."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable
from typing import NamedTuple

_SMALL = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi "
    "omega"
)
_CAPITAL = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
# Those that LaTeX has a command for. Unicode spells lambda without its b.
GREEK = {
    name: unicodedata.lookup(f"GREEK {case} LETTER {name.upper().replace('MBDA', 'MDA')}")
    for case, names in (("SMALL", _SMALL), ("CAPITAL", _CAPITAL))
    for name in names.split()
}


class Written(NamedTuple):
    """A letter or a word, with its subscripts."""

    base: str
    subscripts: tuple[str, ...] = ()


def written(name: str, *, is_compartment: bool = False) -> Written:
    parts = name.split("_")
    # Python's keyword makes `lambda_` the usual spelling.
    if len(parts) == 2 and parts[0] in GREEK and not parts[1]:
        parts.pop()
    if not all(parts):
        return Written(name)
    if match := re.fullmatch(r"(\D+)(\d+)", parts[0]) or (is_compartment and re.fullmatch(r"([A-Z])(\w)", parts[0])):
        parts[:1] = match.groups()
    base, *subscripts = (GREEK.get(part, part) for part in parts)
    return Written(base, tuple(subscripts)) if len(base) == 1 or not subscripts else Written(name)


def all_written(names: Iterable[str], compartments: Collection[str]) -> dict[str, Written]:
    """Names that would look alike, such as `beta1` and `beta_1`, are spelt out."""
    forms = {name: written(name, is_compartment=name in compartments) for name in names}
    counts = Counter(forms.values())
    return {name: form if counts[form] == 1 else Written(name) for name, form in forms.items()}
