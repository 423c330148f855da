"""Which values of a program differ between the problems of a batch. In doubt, they do."""

from collections.abc import Sequence
from typing import Any

from jax.extend import core

from jaxpgd._tracing.closures import Closure
from jaxpgd._tracing.equations import opened
from jaxpgd._tracing.primitives import ANYWHERE

_BODIES = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


def body_of(equation: Any) -> Any:
    """The jaxpr that the equation amounts to, if derivatives are left aside."""
    return equation.params.get(_BODIES.get(equation.primitive.name))


def depends(closed: Any, inputs: Sequence[bool], sizes: list[int] | None = None) -> list[bool]:
    """Which results depend on the marked last `inputs`. The `sizes` of such values are appended."""
    jaxpr = opened(closed)[0]
    given = [*jaxpr.constvars, *jaxpr.invars]
    marked = {var for var, own in zip(given[::-1], inputs[::-1], strict=False) if own}
    is_marked = lambda var: not isinstance(var, core.Literal) and var in marked
    for equation in jaxpr.eqns:
        flags = list(map(is_marked, equation.invars))
        if not any(flags) or equation.primitive is ANYWHERE:
            continue
        if (body := body_of(equation)) is not None:
            reached = depends(body, flags, sizes)
            marked.update(var for var, own in zip(equation.outvars, reached, strict=True) if own)
            continue
        marked.update(equation.outvars)
        if sizes is not None:
            sizes.extend(getattr(var.aval, "size", 1) for var in equation.outvars)
            if equation.primitive.name in ("while", "scan"):
                flags[len(flags) - len(equation.outvars) :] = [True] * len(equation.outvars)
            # Work with a rule of its own for `vmap` bounds its own memory.
            if equation.primitive.name != "custom_vmap_call":
                for inner in core.jaxprs_in_params(equation.params):
                    depends(inner, flags, sizes)
    return list(map(is_marked, jaxpr.outvars))


def widest_own(function: Closure, batched: Sequence[bool]) -> int:
    """The size of the largest value that depends on the arguments, or on `batched` last data."""
    jaxpr, sizes = function.program.jaxpr, [1]
    arguments = len(jaxpr.constvars) + len(jaxpr.invars) - len(function.data)
    depends(jaxpr, [*batched, *[True] * arguments], sizes)
    return max(sizes)
