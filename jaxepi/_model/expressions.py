"""Arithmetic expressions in users' text: parsed into a tree and evaluated with JAX, never run as code."""

import dataclasses
import math
import operator
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple, NoReturn

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._errors import ModelError, shorten, unknown
from .._numerics.ratios import share, symmetrised

MAX_LENGTH = 100_000
MAX_NESTING = 64


class Number(NamedTuple):
    value: float


class Name(NamedTuple):
    name: str


class Call(NamedTuple):
    """A function, or the operator `neg` or `pow`."""

    function: str
    arguments: tuple["Node", ...]


class Chain(NamedTuple):
    """Operations of equal precedence, left to right. Being flat, a long sum needs no deep recursion."""

    first: "Node"
    rest: tuple[tuple[str, "Node"], ...]


Node = Number | Name | Call | Chain


def _fold(pairwise: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    def over_all(first: Array, *others: Array) -> Array:
        for other in others:
            first = pairwise(first, other)
        return first

    return over_all


def _divide(part: Array, whole: Array) -> Array:
    """Among several groups an empty one is ordinary. An empty population is a mistake, and stays NaN."""
    return share(part, whole) if jnp.ndim(whole) else jnp.divide(part, whole)


def _reciprocal(contacts: Array, population: Array) -> Array:
    if jnp.ndim(population) != 1 or jnp.shape(contacts) != 2 * jnp.shape(population):
        raise ValueError("reciprocal takes a square matrix, then the size of each group.")
    return symmetrised(contacts, population)


_ONE_ARGUMENT = "exp expm1 log log1p log2 log10 sqrt abs sin cos tan asin acos atan sinh cosh tanh sum transpose"
# Each function with the least and the most arguments that it takes.
_FUNCTIONS: dict[str, tuple[Callable[..., Array], int, float]] = {
    **{name: (getattr(jnp, name), 1, 1) for name in _ONE_ARGUMENT.split()},
    **{f"arc{name}": (getattr(jnp, f"arc{name}"), 1, 1) for name in ("sin", "cos", "tan")},
    "reciprocal": (_reciprocal, 2, 2),
    "ln": (jnp.log, 1, 1),
    "pow": (jnp.power, 2, 2),
    "min": (_fold(jnp.minimum), 2, math.inf),
    "max": (_fold(jnp.maximum), 2, math.inf),
}
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": _divide, "@": jnp.matmul}

NAME_PATTERN = r"[^\W\d]\w*"
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME_PATTERN})"
    r"|(?P<symbol>\*\*|[-+*/^@(),])|(?P<other>\S)"
)
# What pasting from a paper or a word processor makes of the operators.
_TYPESET = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*"})


@dataclasses.dataclass(frozen=True)
class Expression:
    """A parsed expression. Two are equal if their text is."""

    text: str
    tree: Node = dataclasses.field(compare=False, repr=False)
    names: tuple[str, ...] = dataclasses.field(compare=False, repr=False)

    def check_names(self, known: Collection[str]) -> None:
        for name in self.names:
            if name not in known and name != "pi":
                raise ModelError(f"In {shorten(self.text)!r}: {unknown('name', name, known)}")

    def evaluate(self, values: Mapping[str, ArrayLike]) -> Array:
        self.check_names(values)
        try:
            return jnp.asarray(_evaluate(self.tree, values), dtype=float)
        except (TypeError, ValueError) as cause:
            raise ModelError(f"The shapes in {shorten(self.text)!r} do not fit together: {cause}") from None


def parse(text: str, *, selectors: Collection[str] = ()) -> Expression:
    """Parse `text`. A selector takes a name, and `incidence(flow)` then stands for the value of that whole name."""
    if len(text) > MAX_LENGTH:
        raise ModelError(f"An expression is longer than {MAX_LENGTH:,} characters. Name its parts in [define].")
    tree = _Parser(text, selectors).whole()
    return Expression(text, tree, tuple(dict.fromkeys(_names(tree))))


def _names(node: Node) -> Iterator[str]:
    if isinstance(node, Name):
        yield node.name
    elif isinstance(node, Call):
        for argument in node.arguments:
            yield from _names(argument)
    elif isinstance(node, Chain):
        for operand in (node.first, *(operand for _, operand in node.rest)):
            yield from _names(operand)


def _evaluate(node: Node, values: Mapping[str, ArrayLike]) -> Any:
    if isinstance(node, Number):
        return node.value
    if isinstance(node, Name):
        return values.get(node.name, math.pi)
    if isinstance(node, Chain):
        result = _evaluate(node.first, values)
        for symbol, operand in node.rest:
            result = _OPERATORS[symbol](result, _evaluate(operand, values))
        return result
    arguments = [_evaluate(argument, values) for argument in node.arguments]
    if node.function == "neg":
        return -arguments[0]
    if node.function == "pow" and isinstance(power := arguments[1], float) and power.is_integer() and abs(power) < 100:
        # Only a whole power has finite derivatives of every order at zero, where the infected start.
        return jnp.asarray(arguments[0], dtype=float) ** int(power)
    return _FUNCTIONS[node.function][0](*arguments)


class _Parser:
    """Recursive descent. Python's own parser will not do: `lambda` is a name here and `^` is a power."""

    def __init__(self, text: str, selectors: Collection[str]):
        self.text, self.selectors = text, selectors
        self.tokens = [(match.lastgroup, match.group()) for match in _TOKEN.finditer(text.translate(_TYPESET))]
        self.tokens.append(("end", ""))
        self.position = self.depth = 0

    def fail(self, problem: str) -> NoReturn:
        raise ModelError(f"In {shorten(self.text)!r}: {problem}")

    def unexpected(self, wanted: str) -> NoReturn:
        kind, token = self.tokens[self.position]
        if kind == "other":
            self.fail(f"{token!r} is not allowed. An expression holds numbers, names, + - * / ^ and functions.")
        self.fail(f"expected {wanted}, found {repr(shorten(token)) if token else 'the end'}.")

    def accept(self, *symbols: str) -> str | None:
        token = self.tokens[self.position][1]
        if token not in symbols:
            return None
        self.position += 1
        return token

    def close(self) -> None:
        if not self.accept(")"):
            self.unexpected("an operator or ')'")

    def whole(self) -> Node:
        tree = self.sum()
        if self.tokens[self.position][0] != "end":
            self.unexpected("an operator such as '*'")
        return tree

    def chain(self, operand: Callable[[], Node], *symbols: str) -> Node:
        first, rest = operand(), []
        while symbol := self.accept(*symbols):
            rest.append((symbol, operand()))
        return Chain(first, tuple(rest)) if rest else first

    def sum(self) -> Node:
        return self.chain(self.product, "+", "-")

    def product(self) -> Node:
        return self.chain(self.factor, "*", "/", "@")

    def factor(self) -> Node:
        self.depth += 1
        if self.depth > MAX_NESTING:
            self.fail(f"nested more than {MAX_NESTING} deep. Name its parts in [define].")
        if sign := self.accept("+", "-"):
            node = Call("neg", (self.factor(),)) if sign == "-" else self.factor()
        else:
            node = self.atom()
            if self.accept("^", "**"):
                node = Call("pow", (node, self.factor()))
        self.depth -= 1
        return node

    def atom(self) -> Node:
        if self.accept("("):
            inner = self.sum()
            self.close()
            return inner
        kind, token = self.tokens[self.position]
        if kind not in ("number", "name"):
            self.unexpected("a number, a name or '('")
        self.position += 1
        if kind == "name":
            return self.call(token) if self.accept("(") else Name(token)
        if not math.isfinite(float(token)):
            self.fail(f"the number {shorten(token)} is too large.")
        return Number(float(token))

    def call(self, function: str) -> Node:
        if function not in _FUNCTIONS and function not in self.selectors:
            self.fail(unknown("function", function, [*self.selectors, *_FUNCTIONS]))
        arguments = [self.sum()]
        while self.accept(","):
            arguments.append(self.sum())
        self.close()
        if function in self.selectors:
            if len(arguments) != 1 or not isinstance(arguments[0], Name):
                self.fail(f"{function} takes one name.")
            return Name(f"{function}({arguments[0].name})")
        _, least, most = _FUNCTIONS[function]
        if not least <= len(arguments) <= most:
            self.fail(f"{function} takes {least}{' or more' * (most > least)} argument(s), not {len(arguments)}.")
        return Call(function, tuple(arguments))
