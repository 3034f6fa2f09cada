"""The channel, the frame, the receivers and the code that the flags describe."""

from fractions import Fraction

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import concerning
from torch_afdm.channels.jakes import JakesChannel
from torch_afdm.channels.names import named_channel
from torch_afdm.link.code import LDPC
from torch_afdm.link.estimator import PilotEstimator
from torch_afdm.link.receivers.names import named_receiver
from torch_afdm.parts.base import settings_of
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.frame import Frame
from ..flags.numbers import numbers, samples
from ..flags.options import Options


def indices(name: str, each: str, words: list[str], low: int, high: int) -> list[int]:
    """Return the numbers in a flag's words, which must be whole, and within two ends."""
    values = samples(name, words)
    with concerning(name):
        return [check.integer(f"each {each}", value, low, high) for value in values]


def build_channel(options: Options) -> JakesChannel | None:
    """Return the channel; the paper's for a command without its flags, and None for noise alone."""
    if "channel" not in options:
        return JakesChannel()
    settings = settings_of(options, "delay_spread_ns", "carrier_hz", "spacing_hz", "speed_kmh")
    if options.channel.lower() in ("jakes", "awgn"):
        settings["delays"] = samples("delays", options.delays)
        settings["powers_db"] = options.powers_db and numbers("powers_db", options.powers_db)
    return named_channel(options.n, options.channel, **settings)


def build_frame(options: Options) -> Frame | None:
    """Return the frame, or None if all subcarriers carry data."""
    own = options.get("known_pilots") or options.get("empty")
    if options.get("embedded_pilot") or (options.get("estimate") and not options.known_pilots):
        if own:
            raise ValueError("an embedded pilot cannot be combined with --known-pilots or --empty")
        return Frame.embedded_pilot(AFDM(options.n, options.c1, options.c2), *_reach(options))
    if not own:
        return None
    if options.known_pilots and not options.pilots:
        raise ValueError("--known-pilots needs their places, as --pilots")
    last = options.n - 1
    pilots = indices("pilots", "pilot", options.pilots, 0, last) if options.known_pilots else []
    return Frame.of(
        options.n, pilots, indices("empty", "empty subcarrier", options.empty or [], 0, last)
    )


def build_receiving(options: Options) -> dict:
    """Return the receivers and the estimator, as the harnesses take them."""
    names = [name for word in options.receivers or [] for name in word.split(",") if name]
    estimator = PilotEstimator(*_reach(options)) if options.estimate else None
    return {"receivers": {k: named_receiver(k) for k in names} or None, "estimator": estimator}


def build_code(options: Options) -> LDPC | None:
    """Return the code, or None without a rate."""
    if options.code_rate is None:
        return None
    try:
        rate = float(Fraction(options.code_rate))
    except (ValueError, ArithmeticError):
        raise ValueError(f"--code-rate must be like 3/4, but is {options.code_rate!r}") from None
    return LDPC(rate, blocks=options.code_blocks)


def _reach(options: Options) -> tuple[int, float]:
    channel = build_channel(options)
    delay, doppler = (channel.max_delay, channel.max_doppler) if channel else (0, 0.0)
    delay = delay if options.max_delay is None else options.max_delay
    return delay, doppler if options.max_doppler is None else options.max_doppler
