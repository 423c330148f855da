"""A call whose program JAX does not print.

Outside `jit`, `jax.jacobian` turns the whole backward program into text on every call, just to name
it. With the linear solvers in it, that takes ten times as long as all the rest.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import batching, mlir

from jaxpgd._base.module import PyTree
from jaxpgd._tracing.equations import without_data


class _Sealed:
    def __init__(self, jaxpr: Any, count: int) -> None:
        self.jaxpr, self.count = jaxpr, count  # of its constants

    def __call__(self, *operands: Any) -> list[Any]:
        return jax.core.eval_jaxpr(self.jaxpr, operands[: self.count], *operands[self.count :])


def sealed(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`function(*args)`, which must never be differentiated."""
    if not jax.sharding.get_abstract_mesh().empty:
        return function(*args)
    traced, like = jax.make_jaxpr(function, return_shape=True)(*args)
    program = _Sealed(without_data(traced), len(traced.consts))
    operands = *traced.consts, *jax.tree.leaves(args)
    results = program(*operands) if traced.effects else _call.bind(*operands, program=program)
    return jax.tree.unflatten(jax.tree.structure(like), results)


def _run(*operands: Any, program: _Sealed) -> list[Any]:
    return program(*operands)


def _batched(operands: Any, axes: Any, *, program: _Sealed) -> Any:
    results = sealed(jax.vmap(program, tuple(axes)), *operands)
    return results, [0] * len(results)


_call = core.Primitive("jaxpgd_sealed")
_call.multiple_results = True
_call.def_impl(_run)
_call.def_abstract_eval(lambda *_, program: [var.aval for var in program.jaxpr.outvars])
batching.primitive_batchers[_call] = _batched
mlir.register_lowering(_call, mlir.lower_fun(_run, multiple_results=True))
