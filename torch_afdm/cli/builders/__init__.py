"""The library's objects that the flags stand for."""
