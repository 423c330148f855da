"""What a solve returns."""

from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpgd._base.layout import is_array
from jaxpgd._base.module import Module, PyTree, fields
from jaxpgd._engine.status import Status
from jaxpgd._tracing.tracers import is_concrete


class History(Module):
    """One row for each of `max_steps` steps: row k is after step k + 1, and NaN past the last."""

    value: Array
    """f + h."""
    residual: Array
    """The relative residual of the stationarity test."""
    step_size: Array
    """The step size that was used."""
    x: PyTree
    """The iterates, with `history="iterates"`."""
    x0: PyTree
    """The point before the first step, with `history="iterates"`."""


class Solution(Module):
    """The result of `minimize`, a pytree.

    `x`, `value`, `aux` and `multipliers` carry derivatives.
    """

    x: PyTree
    """The solution, shaped like `x0`."""
    value: Array
    """f(x) + h(x). It is NaN if the penalty was given as a bare prox function."""
    aux: PyTree
    """The second output of `fun` at x, with `has_aux=True`."""
    status: Array
    """A `Status`, as an integer."""
    steps: Array
    """The number of accepted steps."""
    evaluations: Array
    """The number of gradients and Hessian products that the method asked for."""
    residual: Array
    """The relative residual of the stationarity test at x."""
    history: History | None
    """The record of each step, if it was asked for."""
    multipliers: PyTree = None
    """One entry for each constraint: a tuple for a list, else the entry itself.

    That of a set on a function of x is shaped like the function's result. A `Polyhedron`'s is a
    named tuple, and any other set's is its normal vector, shaped like x. The sign makes the
    gradient of the Lagrangian vanish. It is None where they are not known.
    """

    @property
    def success(self) -> Array:
        """Whether x is stationary, and the Newton step from it is short and finds nothing lower."""
        return self.status == Status.CONVERGED.value

    def __getitem__(self, index: Any) -> NoReturn:
        # Unpacking comes here too. With `__iter__`, a solution would pass for an iterable.
        raise TypeError(
            "A Solution cannot be unpacked or indexed. Write solution = minimize(...), and read "
            "solution.x, solution.value, solution.success and solution.steps. For one problem of "
            "a batch, use jax.tree.map(lambda leaf: leaf[i], solution)."
        )

    def __repr__(self) -> str:
        shown = {f.name: getattr(self, f.name) for f in fields(self)}
        texts = {name: _brief(value) for name, value in shown.items() if value is not None}
        if is_array(self.status) and is_concrete(self.status) and self.status.dtype.kind == "i":
            texts["status"] = describe(self.status)
        if self.history is not None:
            texts["history"] = "History(...)"
        return "Solution(\n" + "".join(f"  {k}={text},\n" for k, text in texts.items()) + ")"


class End(NamedTuple):
    """Where a loop ended, without derivatives."""

    x: Array  # followed by the rows' multipliers, if the loop carried them
    warm: PyTree
    step_size: Array
    steps: Array
    evaluations: Array
    status: Array
    residual: Array
    noise: Array  # the residual that a noisy gradient left, or 0
    history: History | None
    culprit: Any = np.int32(-1)  # the place in `constraint` of a function that is to blame
    metric: Array | None = None  # the step of the last test, if the loop has one

    def run_out(self, tol: Array, max_steps: Array) -> "End":
        """The end for tol=0, where the steps that are left would not move, and count as taken."""
        stays = (tol == 0) & (self.status <= Status.STALLED)
        status = jnp.where(stays, jnp.int32(Status.MAX_STEPS), self.status)
        return self._replace(status=status, steps=jnp.where(stays, max_steps, self.steps))


def _name_for_export(cls: type[Module]) -> None:
    """Let `jax.export` serialise functions that take or return a class with no static fields."""
    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=f"jaxpgd.{cls.__name__}",
        serialize_auxdata=lambda settings: b"",
        deserialize_auxdata=lambda stored: (),
    )


_name_for_export(History)
_name_for_export(Solution)


def describe(status: Any) -> str:
    """The name of a status, or a count of each in a batch."""
    names = {s.value: s.name for s in Status}
    if np.ndim(status) == 0:
        return names.get(int(status), str(status))
    codes, counts = np.unique(status, return_counts=True)
    return ", ".join(f"{n} {names.get(c, c)}" for c, n in zip(codes, counts, strict=True))


def _brief(tree: PyTree) -> str:
    class Text(str):
        __repr__ = str.__str__

    def text(leaf: Any) -> Text:
        if not (is_array(leaf) and is_concrete(leaf)):
            return Text(repr(leaf))
        return Text(np.array2string(np.asarray(leaf), precision=6, threshold=12, separator=", "))

    return repr(jax.tree.map(text, tree))
