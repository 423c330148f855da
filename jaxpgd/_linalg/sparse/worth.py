"""Whether a sparse factor is worth its calls to the host."""

_CHEAP_WORK = 3e7  # operations for a dense factor, up to which it is not
_THIN = 8  # times fewer entries than a dense matrix has, from which it is


def dense_work(size: int, rows: int) -> float:
    """The operations that form and factorise the dense KKT system."""
    return size**2 * (size / 3 + rows)


def is_large(size: int, rows: int) -> bool:
    """Whether the dense factor takes longer than a call to the host."""
    return dense_work(size, rows) > _CHEAP_WORK


def is_thin(entries: float, size: int, rows: int) -> bool:
    """Whether so few `entries` make the sparse factor the quicker one."""
    return _THIN * entries <= size * max(size, rows)
