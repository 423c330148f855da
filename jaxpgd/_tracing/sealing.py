"""Calls whose programs JAX does not print, or does not even trace unless it has to.

Outside `jit`, `jax.jacobian` turns the whole backward program into text on every call, just to name
it. With the linear system in it, that takes ten times as long as all the rest.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxpgd._base.module import PyTree
from jaxpgd._tracing.equations import without_data
from jaxpgd._tracing.tracers import in_a_mesh, is_placed


class _Sealed:
    def __init__(self, function: Callable[..., list[Any]], result_types: list[Any]) -> None:
        self.function, self.result_types = function, result_types

    def __call__(self, *operands: Any) -> list[Any]:
        return self.function(*operands)


def sealed(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`function(*args)`, which a derivative opens."""
    if in_a_mesh():
        return function(*args)
    traced, like = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr, count = without_data(traced), len(traced.consts)
    evaluate = lambda *given: jax.core.eval_jaxpr(jaxpr, given[:count], *given[count:])
    program = _Sealed(evaluate, traced.out_avals)
    operands = *traced.consts, *jax.tree.leaves(args)
    results = program(*operands) if traced.effects else _call.bind(*operands, program=program)
    return jax.tree.unflatten(jax.tree.structure(like), results)


def deferred(function: Callable[..., PyTree], like: PyTree, *args: PyTree) -> PyTree:
    """`function(*args)`, traced only if it is lowered, as one platform's branch may never be.

    It must close over no array and have no effects. Its result is shaped `like` this.
    """
    (leaves, treedef), (results, shape) = jax.tree.flatten(args), jax.tree.flatten(like)
    if in_a_mesh() or any(map(is_placed, leaves)):
        return function(*args)
    flat = lambda *given: jax.tree.leaves(function(*jax.tree.unflatten(treedef, given)))
    program = _Sealed(flat, [jax.core.ShapedArray(a.shape, a.dtype) for a in results])
    return jax.tree.unflatten(shape, _call.bind(*leaves, program=program))


def _run(*operands: Any, program: _Sealed) -> list[Any]:
    return program(*operands)


def _batched(operands: Any, axes: Any, *, program: _Sealed) -> Any:
    results = sealed(jax.vmap(program, tuple(axes)), *operands)
    return results, [0] * len(results)


def _of_some(program: _Sealed, operands: Any) -> Callable[[dict[int, Any]], list[Any]]:
    return lambda given: program(*(given.get(i, a) for i, a in enumerate(operands)))


def _jvp(primals: Any, tangents: Any, *, program: _Sealed) -> Any:
    moving = {i: tangent for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero}
    return jax.jvp(_of_some(program, primals), ({i: primals[i] for i in moving},), (moving,))


def _transposed(cotangents: Any, *operands: Any, program: _Sealed) -> list[Any]:
    linear = {i: a.aval for i, a in enumerate(operands) if ad.is_undefined_primal(a)}
    transpose = jax.linear_transpose(_of_some(program, operands), linear)
    (found,) = sealed(transpose, list(map(ad.instantiate_zeros, cotangents)))
    return [found.get(i) for i in range(len(operands))]


_call = core.Primitive("jaxpgd_sealed")
_call.multiple_results = True
_call.def_impl(_run)
_call.def_abstract_eval(lambda *_, program: program.result_types)
ad.primitive_jvps[_call], ad.primitive_transposes[_call] = _jvp, _transposed
batching.primitive_batchers[_call] = _batched
mlir.register_lowering(_call, mlir.lower_fun(_run, multiple_results=True))
