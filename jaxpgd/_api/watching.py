"""The `callback` and `progress` arguments."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxpgd._engine.observer import ENDED, Observer
from jaxpgd._tracing.tracers import is_staging


class _Watcher:
    def __init__(self, callback: Callable[..., Any] | None, progress: bool) -> None:
        self.callback, self.progress = callback, progress
        self.bar: Any = None

    def __call__(self, token: int, step: int, x: Any, value: Any) -> None:
        if self.progress:
            self._show(step, value)
        if self.callback is not None and step != ENDED:
            self.callback(step, x, value)

    def _show(self, step: int, value: Any) -> None:
        """The number of steps is not known beforehand, so the bar counts up."""
        from tqdm.auto import tqdm  # which is slow to import

        if step == ENDED:
            if self.bar is not None:
                self.bar.close()
            self.bar = None
            return
        if self.bar is None:
            self.bar = tqdm(unit="step")
        self.bar.set_postfix_str(f"value={value:.9g}", refresh=False)
        self.bar.update(max(step - self.bar.n, 0))


_running: dict[int, _Watcher] = {}
_tokens = itertools.count()


def _by_token(token: int, *news: Any) -> None:
    _running[token](token, *news)


@contextlib.contextmanager
def watching(callback: Any, progress: bool) -> Iterator[Observer | None]:
    """The observer for a solve in this context, if one is needed."""
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function of (step, x, value), but is {callback!r}.")
    if callback is None and not progress:
        yield None
    elif is_staging():  # The program that is being traced keeps the function.
        yield Observer(np.int32(0), _Watcher(callback, progress))
    else:  # It is looked up as the solve runs, so that a new one needs no compilation.
        token = next(_tokens) % 2**31
        _running[token] = _Watcher(callback, progress)
        try:
            yield Observer(np.int32(token), _by_token)
            jax.effects_barrier()
        finally:
            del _running[token]
