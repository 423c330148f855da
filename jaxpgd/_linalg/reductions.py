"""Several reductions in one pass, for a solver's bookkeeping. They carry no derivatives.

XLA compiles a reduction into three kernels on the CPU, but any number of joint ones into a single
kernel, and kernels are what compile time goes into. A joint reduction is not vectorised and adds
in sequence, so long vectors are reduced one by one.
"""

import functools
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpgd._linalg.vectors import stack
from jaxpgd._tracing.tracers import is_spread

_LONGEST_WHOLE = 32  # that XLA does not split
_LONGEST_JOINT = 2048
_LONGEST_GAUGED = 2**16  # Many short chains of additions run side by side, and need few digits.


@jax.jit
def totals(*terms: Array) -> tuple[Array, ...]:
    """The sum of each array. They have one shape and dtype."""
    return _each(terms, jnp.sum, lambda terms: jointly(sums=terms))


@jax.jit
def peaks(*terms: Array) -> tuple[Array, ...]:
    """The largest magnitude in each array, or NaN if it holds one."""
    alone = lambda a: jnp.where(jnp.isnan(jnp.sum(a)), jnp.nan, jnp.max(a, initial=0))
    return _each(tuple(map(jnp.abs, terms)), alone, lambda terms: jointly(maxima=terms, least=0))


def gauged(
    maxima: Sequence[Array], sums: Sequence[Array] = ()
) -> tuple[Sequence[Array], Sequence[Array]]:
    """The largest entry, or else 0, of some vectors, and the sums of others. Lengths may differ."""
    maxima, sums = lax.stop_gradient((list(maxima), list(sums)))
    size = max(map(len, (*maxima, *sums)))
    if not 0 < size <= _LONGEST_GAUGED or is_spread():
        return [jnp.max(v, initial=0) for v in maxima], list(map(jnp.sum, sums))
    pad = lambda v: (
        v if len(v) == size else lax.pad(v, np.zeros((), v.dtype), [(0, size - len(v), 0)])
    )
    if len(maxima) == 1 and not sums:
        return [lax.max(*jointly(maxima=[pad(maxima[0])] * 2, least=0))], []
    found = jointly(sums=list(map(pad, sums)), maxima=list(map(pad, maxima)), least=0)
    return found[len(sums) :], found[: len(sums)]


def line_totals(matrices: Sequence[Array], axis: int) -> Sequence[Array]:
    """The sums of several matrices along one axis."""
    return _each(
        tuple(matrices), lambda a: jnp.sum(a, axis), lambda a: jointly(sums=a, axes=(axis,))
    )


def column_totals(matrix: Array) -> Array:
    """The sum of each column."""
    return line_totals([matrix], 0)[0]


def jointly(
    *,
    least: float = -np.inf,
    sums: Sequence[Array] = (),
    maxima: Sequence[Array] = (),
    best: Sequence[Array] = (),
    axes: tuple[int, ...] | None = None,
) -> Sequence[Array]:
    """The sums, the maxima and the best of some arrays of one shape, in that order.

    `best` is scores and integer labels, and gives the top score and the top label that has it.
    No maximum is below `least`.
    """
    first, last = len(sums), len(sums) + len(maxima)

    def merge(a: Sequence[Array], b: Sequence[Array]) -> list[Array]:
        merged = [*map(lax.add, a[:first], b[:first]), *map(lax.max, a[first:last], b[first:last])]
        if best:
            wins = (a[-2] > b[-2]) | ((a[-2] == b[-2]) & (a[-1] > b[-1]))
            merged += [lax.select(wins, a[-2], b[-2]), lax.select(wins, a[-1], b[-1])]
        return merged

    operands = [*sums, *maxima, *best]
    lowest = lambda t: least if jnp.issubdtype(t, jnp.floating) else np.iinfo(t).min
    starts = [np.zeros((), v.dtype) for v in sums]
    starts += [np.array(lowest(v.dtype), v.dtype) for v in (*maxima, *best)]
    return lax.reduce(operands, starts, merge, axes or tuple(range(operands[0].ndim)))


def _each(
    terms: tuple[Array, ...], alone: Callable[..., Array], joint: Callable[..., Sequence[Array]]
) -> tuple[Array, ...]:
    terms = lax.stop_gradient(terms)
    if terms[0].size > _LONGEST_JOINT or is_spread():
        return tuple(map(alone, terms))
    if len(terms) == 1 and terms[0].size <= _LONGEST_WHOLE:
        return tuple(joint(terms))
    # A lone reduction gets a twin, which has to be used, or XLA would split it after all.
    return tuple(joint(terms)) if len(terms) > 1 else (lax.max(*joint(terms * 2)),)


def all_of(conditions: Sequence[ArrayLike]) -> Array:
    """Whether every entry of each array is true."""
    arrays = [jnp.ravel(c) for c in conditions if np.ndim(c) and not is_spread()]
    if len(arrays) < 3:
        return functools.reduce(jnp.logical_and, map(jnp.all, conditions))
    faults = gauged([(~holds).astype(np.float32) for holds in arrays])[0]
    scalars = [c for c in conditions if not np.ndim(c)]
    return functools.reduce(jnp.logical_and, scalars, functools.reduce(jnp.add, faults) == 0)


def once(*conditions: Array) -> list[Array]:
    """The conditions as they are, each computed in one kernel alone.

    XLA repeats cheap arithmetic in every kernel that reads its result, but never a reduction.
    """
    bits = 1 << np.arange(len(conditions), dtype=np.int32)
    whole = jnp.sum(jnp.where(stack(conditions), bits, np.int32(0)), dtype=np.int32)
    return [whole & bit != 0 for bit in bits]


def stored(array: Array) -> Array:
    """The array as it is, computed `once`. Nor does XLA repeat a division, here by ones."""
    if array.dtype == np.bool_:
        return stored(array.astype(np.float32)) > 0
    return array / jnp.clip(array, 1, 1)


def first_of(cases: Mapping[int, Array], otherwise: int) -> Array:
    """The first key whose condition holds, compiled `once`. The keys are from -1 to 14."""
    codes = np.array([16 * k + key + 1 for k, key in enumerate([*cases, otherwise])], np.int32)
    return (jnp.min(jnp.where(stack([*cases.values()]), codes[:-1], codes[-1])) & 15) - 1


def peak(values: Array) -> Array:
    """`peaks` of one array."""
    return peaks(values)[0]


def highest(values: Array) -> Array:
    """The largest entry."""
    return _each((values,), jnp.max, lambda terms: jointly(maxima=terms))[0]


def total(values: Array) -> Array:
    """`totals` of one array."""
    return totals(values)[0]
