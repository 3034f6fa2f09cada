"""Settings that take a list."""


def listed(value: object) -> list:
    """Return such a setting. One value stands for a list of it."""
    return list(value) if isinstance(value, list | tuple) else [value]
