"""Sets with several constraints at once."""

__all__: list[str] = []
