"""The compiled terms. Each file has ``prepare``, which says what it needs, and ``evaluate``."""
