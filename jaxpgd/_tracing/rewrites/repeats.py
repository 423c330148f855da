"""The stretches of a jaxpr that a Python loop has written: one block of equations, many times."""

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jax.extend import core

from jaxpgd._tracing.inventory import Inventory

_FEWEST_TURNS = 6
_LONGEST_BLOCK = 1000  # equations
_LARGEST = 2**14  # entries of a value, beyond which a stack of them is not worth its memory


class Link(NamedTuple):
    """An operand that the block computes itself, in the same turn or `lag` turns before."""

    place: int  # of the equation in the block
    output: int
    lag: int


class Repeat(NamedTuple):
    """`turns[t][k]` is the block's equation k in turn t."""

    turns: list[list[Any]]
    links: list[list[Link | None]]  # for each operand of each equation; None if it is from outside


def with_repeats(equations: list[Any], results: list[Any]) -> list[Any]:
    """The equations that the `results` need, with a `Repeat` for each stretch that is one.

    Those that the first result can do without never join the others. In a batch with them, a zero
    cotangent could meet their infinite slope.
    """
    equations, first = _needed(equations, results), set(map(id, _needed(equations, results[:1])))
    kinds: dict[Hashable, int] = {}
    tokens = np.array([kinds.setdefault((_kind(e), id(e) in first), len(kinds)) for e in equations])

    def split(first: int, last: int) -> list[Any]:
        for start, period, count in _candidates(tokens[first:last]):
            start += first
            turns = [equations[start + t * period :][:period] for t in range(count)]
            if repeat := _linked(turns):
                return [*split(first, start), repeat, *split(start + count * period, last)]
        return equations[first:last]

    return split(0, len(equations))


def _needed(equations: list[Any], results: list[Any]) -> list[Any]:
    wanted, needed = set(map(id, results)), []
    for equation in reversed(equations):
        if any(id(var) in wanted for var in equation.outvars):
            wanted.update(map(id, equation.invars))
            needed.append(equation)
    return needed[::-1]


def _kind(equation: Any) -> Hashable:
    """What equations share if they differ in their operands alone. So do slices of one shape."""
    values = [var.aval for var in (*equation.invars, *equation.outvars)]
    types = tuple((getattr(aval, "shape", None), getattr(aval, "dtype", None)) for aval in values)
    if any(getattr(var.aval, "size", 0) > _LARGEST for var in equation.outvars):
        return object()
    return equation.primitive, types, is_window(equation) or Inventory().settings(equation)


def is_window(equation: Any) -> bool:
    """Whether it is a slice without gaps."""
    return equation.primitive.name == "slice" and set(equation.params["strides"] or ()) <= {1}


def _candidates(tokens: np.ndarray) -> Iterator[tuple[int, int, int]]:
    """The start, period and count of periodic stretches, those that save most coming first.

    A loop's first or last turn is often wired otherwise, so each is also offered without them.
    """
    found = []
    for period in range(1, min(len(tokens) // _FEWEST_TURNS, _LONGEST_BLOCK) + 1):
        same = np.r_[False, tokens[:-period] == tokens[period:], False]
        starts, ends = np.flatnonzero(same[1:] != same[:-1]).reshape(-1, 2).T
        counts = (ends - starts) // period + 1
        for k in np.flatnonzero(counts >= _FEWEST_TURNS):
            found.append((int(starts[k]), period, int(counts[k])))
    for start, period, count in sorted(found, key=lambda c: (1 - c[2]) * c[1]):
        for skipped, dropped in (0, 0), (1, 1), (0, 1), (1, 2):
            yield start + skipped * period, period, count - dropped


def _linked(turns: list[list[Any]]) -> Repeat | None:
    """The repeat, if every turn is wired alike."""
    made = {
        var: (t, place, output)
        for t, block in enumerate(turns)
        for place, equation in enumerate(block)
        for output, var in enumerate(equation.outvars)
    }

    def link(t: int, var: Any) -> Link | None:
        source = None if isinstance(var, core.Literal) else made.get(var)
        return source and Link(*source[1:], t - source[0])

    links = []
    for column in zip(*turns, strict=True):
        own = []
        for operands in zip(*(equation.invars for equation in column), strict=True):
            found = [link(t, var) for t, var in enumerate(operands)]
            last, lag = found[-1], found[-1].lag if found[-1] else 0
            if set(found[lag:]) != {last} or 2 * lag > len(turns):
                return None
            if not last and operands[0].aval.size > _LARGEST and len(set(map(id, operands))) > 1:
                return None
            own.append(last)
        links.append(own)
    return Repeat(turns, links)
