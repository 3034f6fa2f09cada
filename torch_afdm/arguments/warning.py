"""Warnings that point at the user's own line, however deep their cause lies."""

import inspect
import warnings

from .errors import Message

_LIBRARIES = ("torch_afdm.", "torch.", "lightning.")


def warn(message: str) -> None:
    """Warn from the innermost caller that is not this library, torch or Lightning.

    The message may mark settings, as that of a ``SettingError`` does.
    """
    frame, level = inspect.currentframe(), 1
    while frame and str(frame.f_globals.get("__name__")).startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(Message(message), stacklevel=level)
