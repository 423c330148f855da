"""Which values of a program differ between the problems of a batch. In doubt, they do."""

from collections.abc import Sequence
from typing import Any

from jax.extend import core

from jaxpgd._tracing.closures import Closure
from jaxpgd._tracing.equations import LIBRARY, opened

_BODIES = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


def body_of(equation: Any) -> Any:
    """The jaxpr that the equation amounts to, if derivatives are left aside."""
    return equation.params.get(_BODIES.get(equation.primitive.name))


def is_anywhere(equation: Any) -> bool:
    """Whether it calls `anywhere`, whose result a batch shares."""
    return _own_rule(equation) == "anywhere"


def body_for_lanes(equation: Any) -> Any:
    """`body_of`, also for a small factor, whose body is quicker in lanes than its own rule."""
    return (
        equation.params["call"] if _own_rule(equation) == "_inverse_factor" else body_of(equation)
    )


def _own_rule(equation: Any) -> str | None:
    """The name of the function, if this calls one of the library's that has a rule for `vmap`."""
    if equation.primitive.name != "custom_vmap_call":
        return None
    info = opened(equation.params["call"])[0].debug_info
    return info.func_name if LIBRARY in (info.func_src_info or "") else None


def depends(closed: Any, inputs: Sequence[bool], sizes: list[int] | None = None) -> list[bool]:
    """Which results depend on the marked last `inputs`. The `sizes` of such values are appended."""
    jaxpr = opened(closed)[0]
    given = [*jaxpr.constvars, *jaxpr.invars]
    marked = {var for var, own in zip(given[::-1], inputs[::-1], strict=False) if own}
    is_marked = lambda var: not isinstance(var, core.Literal) and var in marked
    for equation in jaxpr.eqns:
        flags = list(map(is_marked, equation.invars))
        if not any(flags) or is_anywhere(equation):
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
