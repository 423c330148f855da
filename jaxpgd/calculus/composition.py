"""An operator at any smooth function of x."""

from collections.abc import Callable
from typing import Any, overload

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.operator import Penalty, Set
from jaxpgd._contracts.terms import OfFunction
from jaxpgd.calculus.rule import keep_kind


@overload
def compose(op: Set, fun: Callable[[PyTree], PyTree]) -> Set: ...
@overload
def compose(op: Penalty, fun: Callable[[PyTree], PyTree]) -> Penalty: ...
def compose(op: Any, fun: Any) -> Penalty:
    """The penalty x -> op(fun(x)). A set C gives the set {x : fun(x) in C}.

    `fun` is any smooth JAX function of x. It may return a pytree, and close over traced values.

    >>> data = jnp.array([1.0, 2.0, 40.0])
    >>> deviations = compose(penalties.L1(), lambda centre: data - centre)
    >>> print(jaxpgd.minimize(None, 0.0, penalty=deviations).x.round(4))
    2.0
    """
    if isinstance(fun, Penalty) and not isinstance(op, Penalty):
        raise TypeError("The order is compose(operator, function).")
    return keep_kind(Composed, ComposedSet, op, fun)


class Composed(OfFunction):
    """Make one with `compose`."""

    op: Penalty
    fun: Callable[[PyTree], PyTree]

    _name = "compose"


class ComposedSet(Composed, Set):
    """Make one with `compose`."""
