"""The switch for all that the library makes of a function's formula."""

import contextlib
from typing import Any

from jaxpgd._tracing.modes import AS_WRITTEN


def as_written() -> contextlib.AbstractContextManager[Any]:
    """A context in which solves only call your functions and JAX's derivatives of them.

    Elsewhere jaxpgd reads them for their degree, their sparsity and their products with matrices.
    That should change only speed and rounding, and this lets you check that it does.

    >>> with as_written():
    ...     print(jaxpgd.minimize(lambda x: (x - 2) ** 2, 0.0).x.round(4))
    2.0
    """
    return AS_WRITTEN(True)
