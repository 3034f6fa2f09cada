"""The flags of the channel, the frame, the receivers and the code, and what they build."""

from fractions import Fraction

from jsonargparse import Namespace

from torch_afdm.exact import settings_of
from torch_afdm.link.channel import JakesChannel
from torch_afdm.link.code import LDPC
from torch_afdm.link.estimator import PilotEstimator
from torch_afdm.link.named_channels import CHANNELS, named_channel
from torch_afdm.link.receivers.names import RECEIVER_HELP, named_receiver
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.frame import Frame
from .numbers import indices, samples, verbatim
from .parser import Parser


def add_channel(parser: Parser) -> None:
    flag, paper = parser.flag, JakesChannel()
    parser.topic("Channel")
    flag("channel", "jakes", f"jakes for your own Rayleigh paths, or {', '.join(CHANNELS[1:])}.")
    flag("delay_spread_ns", float, "RMS delay spread of a profile; TDL needs one.")
    flag("carrier_hz", paper.carrier_hz, "Carrier frequency in Hz.")
    flag("spacing_hz", paper.spacing_hz, "Subcarrier spacing in Hz.")
    flag("speed_kmh", paper.speed_kmh, "Speed of the terminal in km/h.")
    flag("delays", [*paper.delays], "Each path's delay in samples, whole or not.", kind=verbatim)
    flag("powers_db", [float], "Each path's relative power in dB; equal if unset.")


def add_frame(parser: Parser) -> None:
    flag = parser.flag
    parser.topic("Frame")
    flag("known_pilots", False, "Send known symbols on --pilots, in place of data.")
    flag("empty", [verbatim], "Subcarriers that carry nothing, from 0: a list, or 28:36.")
    flag("embedded_pilot", False, "Or one pilot on subcarrier 0, between its guards.")
    flag("max_delay", int, "For that pilot and the estimator; the channel's if unset.")
    flag("max_doppler", float, "Likewise, in subcarrier spacings.")


def add_receivers(parser: Parser) -> None:
    parser.topic("Receivers")
    parser.flag("receivers", [str], f"{RECEIVER_HELP}. informed if unset, or with a frame mmse.")
    parser.flag("estimate", False, "Estimate the channel, from an embedded pilot by default.")


def add_code(parser: Parser) -> None:
    parser.topic("Code")
    parser.flag("code_rate", float, "Use 5G's LDPC code: 0.75 or 3/4.", kind=float | str)
    parser.flag("code_blocks", 1, "The blocks that a codeword spans.")


def build_channel(args: Namespace) -> JakesChannel | None:
    """Return the channel; the paper's for a command without its flags, and None for noise alone."""
    if "channel" not in args:
        return JakesChannel()
    settings = settings_of(args, "delay_spread_ns carrier_hz spacing_hz speed_kmh")
    if args.channel.lower() in ("jakes", "awgn"):
        settings |= {"delays": samples("--delays", args.delays), "powers_db": args.powers_db}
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
