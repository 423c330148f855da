"""Several reductions in one pass, for a solver's bookkeeping. They carry no derivatives.

XLA compiles a reduction into three kernels on the CPU, but any number of joint ones into a single
kernel, and kernels are what compile time goes into. A joint reduction is not vectorised and adds
in sequence, so long vectors are reduced one by one.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

_LONGEST_JOINT = 512


def totals(*terms: Array) -> tuple[Array, ...]:
    """The sum of each array. They have one shape and dtype."""
    return _reduce(terms, jnp.add, jnp.sum)


def peaks(*terms: Array) -> tuple[Array, ...]:
    """The largest magnitude in each array, or NaN if it holds one."""
    alone = lambda a: jnp.where(jnp.isnan(jnp.sum(a)), jnp.nan, jnp.max(a, initial=0))
    return _reduce(tuple(map(jnp.abs, terms)), jnp.maximum, alone)


def _reduce(
    terms: tuple[Array, ...], join: Callable[..., Array], alone: Callable[..., Array]
) -> tuple[Array, ...]:
    terms = lax.stop_gradient(terms)
    if terms[0].size > _LONGEST_JOINT or not jax.sharding.get_abstract_mesh().empty:
        return tuple(map(alone, terms))
    # A lone reduction gets a twin, or XLA would split it after all.
    joint = terms if len(terms) > 1 else terms * 2
    zeros = (jnp.zeros((), terms[0].dtype),) * len(joint)
    combine = lambda a, b: tuple(map(join, a, b))
    return lax.reduce(joint, zeros, combine, tuple(range(terms[0].ndim)))[: len(terms)]
