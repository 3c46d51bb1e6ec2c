"""Where the boxes and arrows of a flow diagram go. Points are complex numbers, with y growing downwards."""

import cmath
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

BOX_HEIGHT = 44
LABEL_HEIGHT = 20
_ROW = 150
_STUB = 40
_ALONG = np.linspace(0, 1, 161)
Points = Complex[np.ndarray, " points"]


class Box(NamedTuple):
    centre: complex
    width: float
    height: float

    def holds(self, points: Points, margin: float = 0.0) -> np.ndarray:
        offset = points - self.centre
        return (abs(offset.real) <= self.width / 2 + margin) & (abs(offset.imag) <= self.height / 2 + margin)

    def meets(self, other: "Box") -> bool:
        offset = other.centre - self.centre
        return abs(offset.real) < (self.width + other.width) / 2 and abs(offset.imag) < (self.height + other.height) / 2


class Arrow(NamedTuple):
    points: Points
    label: Box


def place(widths: dict[str, float], links: Sequence[tuple[str, str]], gap: float) -> dict[str, Box]:
    """Columns by the longest way from the start, and rows near those of the boxes that lead there."""
    before: dict[str, list[str]] = {name: [] for name in widths}
    columns = dict.fromkeys(widths, 0)
    order = list(widths)
    # Links that follow the order of the compartments come first, so that it is a return which closes a circle.
    for source, target in sorted(links, key=lambda link: order.index(link[0]) > order.index(link[1])):
        if not _leads(before, target, source):
            before[target].append(source)
    for _ in order:
        columns = {name: max((columns[other] + 1 for other in before[name]), default=0) for name in order}
    members, rows = defaultdict(list), dict[str, float]()
    for name in order:
        members[columns[name]].append(name)
    for column in sorted(members):
        feeding = {name: [rows[other] for other in before[name]] or [0.0] for name in members[column]}
        wishes = {name: float(np.clip(0, min(near), max(near))) for name, near in feeding.items()}
        packed: list[float] = []
        for wish in sorted(wishes.values()):
            packed.append(max(wish, packed[-1] + 1) if packed else wish)
        shift = np.mean(packed) - np.mean(list(wishes.values()))
        rows |= {name: row - shift for name, row in zip(sorted(wishes, key=wishes.__getitem__), packed, strict=True)}
        # One that others pass by steps aside, so that their arrows can be straight.
        if len(wishes) == 1 and any(
            source in rows and rows[source] == rows[name] and columns[source] < column < columns[target]
            for name in wishes
            for target in order
            for source in before[target]
            if name in before[target] and source in before[name]
        ):
            (name,) = wishes
            rows[name] -= 0.8
    pitch = max(widths.values()) + gap
    return {name: Box(complex(columns[name] * pitch, rows[name] * _ROW), widths[name], BOX_HEIGHT) for name in order}


def _leads(before: dict[str, list[str]], start: str, end: str) -> bool:
    seen, pending = set(), [end]
    while pending:
        if (name := pending.pop()) not in seen:
            seen.add(name)
            pending += before[name]
    return start in seen


class Router:
    """Draws each arrow where it, and its label, cross the least of what is there already."""

    def __init__(self, boxes: Sequence[Box]):
        self.boxes, self.labels, self.ink = list(boxes), list[Box](), np.zeros(0, complex)

    def between(self, source: Box, target: Box, label_width: float) -> Arrow:
        choices, chord = [], target.centre - source.centre
        for bend in (0, 40, -40, 75, -75, 120, -120, 180, -180, 250, -250):
            side = -1j * chord / abs(chord) * bend
            first, second = source.centre + chord * 0.15 + side, target.centre - chord * 0.15 + side
            points = _curve(source.centre, first, second, target.centre)
            points = points[~source.holds(points) & ~target.holds(points, 2)]
            for share in (0.5, 0.35, 0.65):
                middle = round(share * (len(points) - 2))
                normal = 1j * (points[middle + 1] - points[middle])
                for direction in sorted((normal, -normal), key=lambda z: z.imag):
                    label = _beside(points[middle], direction, label_width)
                    choices.append((abs(bend) / 25 + 4 * abs(share - 0.5), Arrow(points, label)))
        return self._best(choices)

    def outside(self, box: Box, is_leaving: bool, label_width: float) -> Arrow:
        choices = []
        angles = (90, -90, 60, 120, -60, -120, 0, 180, 35, 145, -35, -145)
        for rank, angle in enumerate(angles if is_leaving else (180, -90, -120, -60, 90, 120, 60, -145, 145)):
            direction = cmath.rect(1, np.radians(angle))
            ray = box.centre + direction * np.arange(0.0, box.width + 2 * _STUB, 2)
            points = ray[~box.holds(ray, 0 if is_leaving else 2)][: _STUB // 2]
            label = _beside(points[-1], direction, label_width)
            choices.append((rank / 4, Arrow(points if is_leaving else points[::-1], label)))
        return self._best(choices)

    def loop(self, box: Box, label_width: float) -> Arrow:
        choices = []
        for rank, way in enumerate((-1j, 1j)):
            points = _curve(box.centre, box.centre + 85 * way - 50, box.centre + 85 * way + 50, box.centre)
            label = _beside(points[len(points) // 2], way, label_width)
            choices.append((rank / 4, Arrow(points[~box.holds(points, 1)], label)))
        return self._best(choices)

    def _best(self, choices: Sequence[tuple[float, Arrow]]) -> Arrow:
        least, best = np.inf, choices[0][1]
        for cost, arrow in choices:
            if cost < least and (total := cost + self._clutter(arrow)) < least:
                least, best = total, arrow
        self.labels.append(best.label)
        self.ink = np.concatenate([self.ink, best.points[::2]])
        return best

    def _clutter(self, arrow: Arrow) -> float:
        points, label = arrow
        through_boxes = sum(
            box.holds(points, 10).any() for box in self.boxes if not box.holds(points[[0, -1]], 9).any()
        )
        through_labels = sum(other.holds(points, 2).any() for other in self.labels)
        nearby = self.ink[abs(self.ink - points.mean()) < abs(points - points.mean()).max() + 10]
        alongside = (abs(points[::4, None] - nearby) < 8).any(1).mean()
        covered = sum(label.meets(other) for other in self.boxes + self.labels) + label.holds(self.ink, 2).any()
        return 50 * through_boxes + 12 * (through_labels + covered) + 30 * alongside


def _curve(start: complex, first: complex, second: complex, end: complex) -> Points:
    s, r = _ALONG, 1 - _ALONG
    return r**3 * start + 3 * r**2 * s * first + 3 * r * s**2 * second + s**3 * end


def _beside(point: complex, direction: complex, width: float) -> Box:
    """A label that just clears a line through `point`, across `direction`."""
    direction /= abs(direction)
    distance = abs(direction.real) * width / 2 + abs(direction.imag) * LABEL_HEIGHT / 2 + 3
    return Box(point + direction * distance, width, LABEL_HEIGHT)
