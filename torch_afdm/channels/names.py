"""Channels by the names that the command line and recipes use."""

from typing import Any

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingError
from torch_afdm.arguments.warning import warn
from .jakes import JakesChannel
from .profiles import PROFILES

_CHANNELS = ("jakes", "awgn", *(name.lower() for name in PROFILES))


def named_channel(
    n: int, name: str = "jakes", delay_spread_ns: float | None = None, **settings: Any
) -> JakesChannel | None:
    """Return a channel for blocks of n, or None for noise alone.

    ``settings`` are those of :class:`JakesChannel`; a profile has its own delays and powers.
    """
    name = check.choice("channel", str(name).lower(), _CHANNELS)
    if name in ("jakes", "awgn"):
        if delay_spread_ns is not None:
            raise SettingError("`delay_spread_ns` needs a channel with a profile, such as tdl-a")
        fading = JakesChannel(**settings)
        return fading if name == "jakes" else None
    if (spread := delay_spread_ns) is not None:
        if 0 < check.number("delay_spread_ns", spread, 0, 1e7) < 1e-3:
            warn(f"`delay_spread_ns` is {spread:g}: if that is in seconds, give {spread * 1e9:g}")
        spread *= 1e-9
    return JakesChannel.profile(name, n, spread, **settings)
