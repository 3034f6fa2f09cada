"""The flags of the channel, the frame and the receivers, and what they build."""

from typing import Any

from jsonargparse import Namespace

from torch_afdm.checks import check_choice
from torch_afdm.cli.flags import Parser, indices, samples, verbatim
from torch_afdm.link.channel import JakesChannel
from torch_afdm.link.estimator import PilotEstimator
from torch_afdm.link.profiles import PROFILES
from torch_afdm.link.receivers.names import RECEIVER_HELP, named_receiver
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.frame import Frame

_CHANNELS = ("jakes", "awgn", *(name.lower() for name in PROFILES))


def add_channel(parser: Parser) -> None:
    """Add the flags of the channel."""
    flag, paper = parser.flag, JakesChannel()
    parser.topic("Channel")
    flag(
        "channel",
        str,
        "jakes",
        f"jakes for your own Rayleigh paths, or {', '.join(_CHANNELS[1:])}.",
    )
    flag("delay_spread_ns", float | None, None, "RMS delay spread of a profile; TDL needs one.")
    flag("carrier_hz", float, paper.carrier_hz, "Carrier frequency in Hz.")
    flag("spacing_hz", float, paper.spacing_hz, "Subcarrier spacing in Hz.")
    flag("speed_kmh", float, paper.speed_kmh, "Speed of the terminal in km/h.")
    flag("delays", [verbatim], list(paper.delays), "Each path's delay in samples, whole or not.")
    flag("powers_db", [float], None, "Each path's relative power in dB; equal if unset.")


def add_frame(parser: Parser) -> None:
    """Add the flags of the frame."""
    flag = parser.flag
    parser.topic("Frame")
    flag("known_pilots", bool, False, "Send known symbols on --pilots, in place of data.")
    flag("empty", [verbatim], None, "Subcarriers that carry nothing, from 0: a list, or 28:36.")
    flag("embedded_pilot", bool, False, "Or one pilot on subcarrier 0, between its guards.")
    flag("max_delay", int | None, None, "For that pilot and the estimator; the channel's if unset.")
    flag("max_doppler", float | None, None, "Likewise, in subcarrier spacings.")


def add_receivers(parser: Parser) -> None:
    """Add the flags of the receivers."""
    parser.topic("Receivers")
    parser.flag(
        "receivers", [str], None, f"Any of {RECEIVER_HELP}. The paper's equalizer if unset."
    )
    parser.flag("estimate", bool, False, "Estimate the channel, from an embedded pilot by default.")


def build_channel(args: Namespace) -> JakesChannel | None:
    """Return the channel; the paper's for a command without its flags, and None for noise alone."""
    if "channel" not in args:
        return JakesChannel()
    name = check_choice("channel", args.channel.lower(), _CHANNELS)
    motion = {key: args[key] for key in ("carrier_hz", "spacing_hz", "speed_kmh")}
    if name in ("jakes", "awgn"):
        if args.delay_spread_ns is not None:
            raise ValueError("--delay-spread-ns needs a profile, such as --channel tdl-a")
        delays = samples("delays", args.delays)
        fading = JakesChannel(**motion, delays=delays, powers_db=args.powers_db)
        return fading if name == "jakes" else None
    spread = None if args.delay_spread_ns is None else 1e-9 * args.delay_spread_ns
    return JakesChannel.profile(name, args.n, spread, **motion)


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


def build_receiving(args: Namespace) -> dict[str, Any]:
    """Return the receivers and the estimator, as the harnesses take them."""
    names = [name for word in args.receivers or [] for name in word.split(",") if name]
    return {
        "receivers": {name: named_receiver(name) for name in names} or None,
        "estimator": PilotEstimator(*_reach(args)) if args.estimate else None,
    }


def _reach(args: Namespace) -> tuple[int, float]:
    channel = build_channel(args)
    delay, doppler = (channel.max_delay, channel.max_doppler) if channel else (0, 0.0)
    return (
        delay if args.max_delay is None else args.max_delay,
        doppler if args.max_doppler is None else args.max_doppler,
    )
