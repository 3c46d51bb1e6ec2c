"""F and V set in any notation, with what a reader must know about them."""

from typing import NamedTuple

import sympy as sp

from .listing import BRACKETS, Line
from .matrices import symbolic_matrices
from .symbols import FREE, Partial
from .typesetting import Typesetter

# LaTeX's matrices have at most this many columns, and wider ones would not fit a page.
_MOST_COLUMNS = 10


class MatrixLines(NamedTuple):
    """`matrices` holds the left and right sides of F and V, or of each entry that is not 0 if they are large."""

    matrices: list[tuple[str, str]]
    definitions: list[Line]
    notes: list[str]


def matrix_lines(typeset: Typesetter) -> MatrixLines:
    out, system = typeset.out, typeset.system
    found, infected = symbolic_matrices(system), system.model.infected
    entries = sp.Tuple(*(entry for row in found.new + found.transfers for entry in row))
    typeset.use_indices([entries, *(system.state(name).formula for name in infected)])
    sides = []
    for letter, matrix in (("F", found.new), ("V", found.transfers)):
        if len(infected) <= _MOST_COLUMNS:
            cells = [[typeset(entry) for entry in row] for row in matrix]
            sides.append((out.word(letter), cells[0][0] if len(cells) == 1 else out.table(cells, is_matrix=True)))
            continue
        for row, column in ((i, j) for i in range(len(matrix)) for j in range(len(matrix)) if matrix[i][j] != 0):
            place = out.row(out.word(str(row + 1)), out.sign(","), out.word(str(column + 1)))
            sides.append((out.scripts(out.word(letter), place), typeset(matrix[row][column])))
    notes = [f"Rows and columns are in the order {', '.join(infected)}."] * (len(infected) > 1)
    if len(infected) > _MOST_COLUMNS:
        notes.append("The other entries are 0.")
    if ranks := {len(system.shapes[name]) for name in infected} - {0}:
        rows, columns = ("i", "j") if max(ranks) == 1 else ("the first indices", "the next")
        notes.append(f"Each entry is a block, with {rows} for its row and {columns} for its column.")
    if entries.has(sp.KroneckerDelta, sp.Heaviside):
        notes.append(BRACKETS)
    if entries.has(FREE, Partial):
        notes.append("A star marks a value in the disease-free state, where derivatives are taken too.")
    if any(pulse.source in infected for pulse in system.model.pulses.values()):
        notes.append("Pulses also move the infected, which F and V do not show.")
    return MatrixLines(sides, [Line(left, (value,)) for left, value in found.definitions.items()], notes)
