"""Input laws that torch and scipy do not have."""

__all__: list[str] = []
