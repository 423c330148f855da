"""A progress bar that compiled code advances."""

import dataclasses
import threading
from typing import Any

import jax
from jax import Array


@dataclasses.dataclass(unsafe_hash=True)
class ProgressBar:
    """A tqdm bar over `problems`, which opens and closes anew on each run of the program."""

    problems: int
    devices: int  # of this process, each of which reports its own chunks

    def __post_init__(self) -> None:
        self._lock = threading.Lock()
        self._bar: Any = None
        self._started = self._finished = 0

    def note(self, index: Array, chunks: int) -> None:
        """Report chunk `index` of a device's `chunks`."""
        jax.debug.callback(lambda index: self._advance(int(index), chunks), index)

    def _advance(self, index: int, chunks: int) -> None:
        from tqdm.auto import tqdm  # which is slow to import

        with self._lock:
            if index == 0 and self._started == self.devices:
                self._close()  # The last run was interrupted.
            if self._bar is None:
                self._bar = tqdm(total=self.problems, unit="problem")
            self._started += index == 0
            self._finished += 1
            total = chunks * self.devices
            self._bar.update(self.problems * self._finished // total - self._bar.n)
            if self._finished == total:
                self._close()

    def _close(self) -> None:
        self._bar.close()
        self._bar, self._started, self._finished = None, 0, 0
