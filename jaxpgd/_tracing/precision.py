"""The precision of matrix products, which GPUs and TPUs lower unless they are told not to."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Trace products at the highest precision, unless the user has chosen one."""
    with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
        yield
