"""The channel, the frame, the receivers and the code that the flags describe."""

from fractions import Fraction

from jsonargparse import Namespace

import torch_afdm.check as check
from torch_afdm.exact import settings_of
from torch_afdm.link.channel import JakesChannel
from torch_afdm.link.code import LDPC
from torch_afdm.link.estimator import PilotEstimator
from torch_afdm.link.named_channels import named_channel
from torch_afdm.link.receivers.names import named_receiver
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.frame import Frame
from ..flags.numbers import numbers, samples


def indices(name: str, words: list[str], low: int, high: int) -> list[int]:
    """Return the numbers in some words, which must be whole, and within two ends."""
    return [check.integer(f"each {name}", v, low, high) for v in samples(f"{name}s", words)]


def build_channel(args: Namespace) -> JakesChannel | None:
    """Return the channel; the paper's for a command without its flags, and None for noise alone."""
    if "channel" not in args:
        return JakesChannel()
    settings = settings_of(args, "delay_spread_ns carrier_hz spacing_hz speed_kmh")
    if args.channel.lower() in ("jakes", "awgn"):
        settings["delays"] = samples("--delays", args.delays)
        settings["powers_db"] = args.powers_db and numbers("--powers-db", args.powers_db)
    return named_channel(args.n, args.channel, **settings)


def build_frame(args: Namespace) -> Frame | None:
    """Return the frame, or None if all subcarriers carry data."""
    own = args.get("known_pilots") or args.get("empty")
    if args.get("embedded_pilot") or (args.get("estimate") and not args.known_pilots):
        if own:
            raise ValueError("an embedded pilot cannot be combined with --known-pilots or --empty")
        return Frame.embedded_pilot(AFDM(args.n, args.c1, args.c2), *_reach(args))
    if not own:
        return None
    if args.known_pilots and not args.pilots:
        raise ValueError("--known-pilots needs their places, as --pilots")
    pilots = indices("pilot", args.pilots, 0, args.n - 1) if args.known_pilots else []
    return Frame.of(args.n, pilots, indices("empty subcarrier", args.empty or [], 0, args.n - 1))


def build_receiving(args: Namespace) -> dict:
    """Return the receivers and the estimator, as the harnesses take them."""
    names = [name for word in args.receivers or [] for name in word.split(",") if name]
    estimator = PilotEstimator(*_reach(args)) if args.estimate else None
    return {"receivers": {k: named_receiver(k) for k in names} or None, "estimator": estimator}


def build_code(args: Namespace) -> LDPC | None:
    """Return the code, or None without a rate."""
    if args.code_rate is None:
        return None
    try:
        rate = float(Fraction(args.code_rate))
    except (ValueError, ArithmeticError):
        raise ValueError(f"--code-rate must be like 3/4, but is {args.code_rate!r}") from None
    return LDPC(rate, blocks=args.code_blocks)


def _reach(args: Namespace) -> tuple[int, float]:
    channel = build_channel(args)
    delay, doppler = (channel.max_delay, channel.max_doppler) if channel else (0, 0.0)
    delay = delay if args.max_delay is None else args.max_delay
    return delay, doppler if args.max_doppler is None else args.max_doppler
