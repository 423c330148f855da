"""The settings of JAX under which the library is traced. None outlasts a call."""

import contextlib
from collections.abc import Iterator

import jax

# Whether functions are left unread. `jit` traces anew when this changes.
AS_WRITTEN = jax.make_user_context(False)


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """The highest matmul precision, unless the user has chosen one: accelerators use a lower."""
    with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
        yield


@contextlib.contextmanager
def own_code() -> Iterator[None]:
    """A context without the checks that a user may have switched on for their own code.

    The library broadcasts, multiplies by masks, and meets NaN in trials that it rejects. A user's
    function is traced before this, and so still gets the checks on promotion.
    """
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield
