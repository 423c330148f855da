"""When to stop, and what to record."""

from jax import Array

from jaxpgd._base.module import Module, static


class Settings(Module):
    """When to stop, and what to record."""

    tol: Array
    max_steps: Array
    rows: int | None = static()  # of the history
    iterates: bool = static()
    refutes: bool = static(default=True)  # whether success must survive a refutation
    moves: bool = static(
        default=True
    )  # whether the loop may move x by other than the method's steps
