"""Tracing that records only what depends on the arguments, and computes the rest at once.

A custom rule is traced after the function that calls it. By then, a value that the function
computed on the way is a tracer of a trace that has ended, and a rule cannot close over it.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

from jaxpgd._base.module import PyTree


def current_trace() -> Any:
    """The trace in which an operation would now run."""
    with core.take_current_trace() as trace:
        return trace


def call_staging_little(
    outer: Any, fun: Callable[..., PyTree], *args: PyTree, staged: dict[int, Any] | None = None
) -> PyTree:
    """`fun(*args)`, with each operation that does not depend on `args` run in the `outer` trace.

    The values that do depend on them are added to `staged`, by their ids.
    """
    staged = {} if staged is None else staged
    staged.update({id(leaf): leaf for leaf in jax.tree.leaves(args)})
    with core.set_current_trace(_Fork(outer, current_trace(), staged)):
        return fun(*args)


class _Fork(jax.core.Trace):
    def __init__(self, outer: Any, inner: Any, staged: dict[int, Any]) -> None:
        super().__init__()
        self.outer, self.inner, self.requires_low = outer, inner, inner.requires_low
        self.staged = staged

    def _staged(self, results: Any) -> Any:
        self.staged.update({id(leaf): leaf for leaf in jax.tree.leaves(results)})
        return results

    def stage_value(self, value: Any) -> Any:
        return value if id(value) in self.staged else self.outer.stage_value(value)

    def process_primitive(self, primitive: Any, operands: Any, params: Any, /) -> Any:
        if any(id(operand) in self.staged for operand in operands):
            return self._staged(self.inner.process_primitive(primitive, operands, params))
        with core.set_current_trace(self.outer):
            return primitive.bind(*operands, **params)

    # These hold a function, which may close over a staged value.

    def process_custom_jvp_call(self, *args: Any, **params: Any) -> Any:
        return self._staged(self.inner.process_custom_jvp_call(*args, **params))

    def process_custom_vjp_call(self, *args: Any, **params: Any) -> Any:
        return self._staged(self.inner.process_custom_vjp_call(*args, **params))
