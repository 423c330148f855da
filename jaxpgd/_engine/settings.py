"""When to stop, and what to record."""

from jax import Array

from jaxpgd._base.module import Module, static
from jaxpgd._engine.observer import Observer


class Settings(Module):
    """When to stop, and what to record."""

    tol: Array
    max_steps: Array
    rows: int | None = static()  # of the history
    iterates: bool = static()
    refutes: bool = static(default=True)  # whether success must survive a refutation
    moves: bool = static(default=True)  # whether the loop may move x by other than a method's steps
    observer: Observer | None = None

    def heard_if(self, live: Array) -> "Settings":
        """These settings, with an observer that is deaf unless the condition holds."""
        return (
            self if self.observer is None else self._replace(observer=self.observer.only_if(live))
        )
