"""Several terms at once."""

__all__: list[str] = []
