"""Reports from a running solve to a function on the host."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._base.module import Module, PyTree, static
from jaxpgd._contracts.problem import Problem
from jaxpgd._tracing.callbacks import tell_the_host

ENDED = -1  # in place of a step


class Observer(Module):
    """`report(token, step, x, value)` is called for each problem and step, and once at the end."""

    token: ArrayLike
    report: Callable[..., None] = static()

    def note(self, problem: Problem, taken: Array, step: Array, x: Array) -> None:
        """Report a step, if it was `taken`."""
        value = problem.value(x) + problem.penalty(x)
        self._send(taken, step, problem._layout.unpack(x), value)

    def close(self, steps: Array) -> None:
        """Report the end. It depends on the `steps`, so that it cannot come early."""
        self._send(steps >= 0, jnp.int32(ENDED), None, None)

    def _send(self, wanted: Array, step: Array, x: PyTree, value: Array | None) -> None:
        def deliver(wanted: Any, token: Any, *news: Any) -> None:
            for at in map(tuple, np.argwhere(wanted)):
                step, x, value = jax.tree.map(lambda leaf, at=at: leaf[at], news)
                self.report(int(token[at]), int(step), x, value)

        tell_the_host(deliver, wanted, self.token, step, x, value)
