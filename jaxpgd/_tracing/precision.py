"""The precision of matrix products, which GPUs and TPUs lower unless they are told not to."""

import contextlib

import jax


def full_precision() -> contextlib.AbstractContextManager[None]:
    """Trace products at the highest precision, unless the user has chosen one."""
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")
