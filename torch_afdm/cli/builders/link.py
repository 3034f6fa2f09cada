"""The channel, the frame, the receivers and the code that the flags describe."""

import logging

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import concerning
from torch_afdm.channels.jakes import JakesChannel
from torch_afdm.channels.names import named_channel
from torch_afdm.evaluation.running.rivals import FairForm, fair_form
from torch_afdm.link.code import LDPC
from torch_afdm.link.estimator import PilotEstimator
from torch_afdm.link.receivers.names import named_receiver
from torch_afdm.parts.base import settings_of
from torch_afdm.parts.roles import Modulator
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.frame import Frame, check_frame, least_step
from ..flags.numbers import fraction, numbers, samples
from ..flags.options import Options

# The factor on the data from which another c1 is worth a notice.
_MUCH_MORE = 1.2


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
    """Return the frame, or None if all subcarriers carry data.

    ``full_rate`` is no flag: ``power`` sets it for those that fill no reserved subcarriers.
    """
    frame = _frame(options)
    return frame.without_reserved() if frame and options.get("full_rate") else frame


def fair_form_of(options: Options, modulator: Modulator) -> FairForm | str:
    """Return a modulator and a frame as a harness will take them, or why it will leave them out."""
    afdm = AFDM(options.n, options.c1, options.c2, roll_off=options.roll_off)
    frame = check_frame(build_frame(options), afdm.n)
    return fair_form(modulator, afdm, frame, build_estimator(options))


def tell_of_better_c1(options: Options) -> None:
    """Name the c1 with which an embedded pilot leaves much more room for data, if there is one."""
    if not _embeds_pilot(options):
        return
    step, n = least_step(_reach(options)[1]), options.n
    now, best = (_frame(one) for one in (options, options.with_defaults(c1=step / (2 * n))))
    if now and best and best.count >= _MUCH_MORE * now.count:
        logging.getLogger(__name__).warning(
            f"the pilot leaves {now.count / n:.0%} of the subcarriers for data. It would leave "
            f"{best.count / n:.0%} with --c1 {step / (2 * n)!r}, which is {step}/(2n)"
        )


def build_estimator(options: Options) -> PilotEstimator | None:
    """Return the estimator, or None if the channel is known."""
    return PilotEstimator(*_reach(options)) if options.get("estimate") else None


def build_receiving(options: Options) -> dict:
    """Return the receivers and the estimator, as the harnesses take them."""
    names = [name for word in options.receivers or [] for name in word.split(",") if name]
    estimator = build_estimator(options)
    return {"receivers": {k: named_receiver(k) for k in names} or None, "estimator": estimator}


def build_code(options: Options) -> LDPC | None:
    """Return the code, or None without a rate."""
    if options.code_rate is None:
        return None
    try:
        rate = fraction(options.code_rate)
    except (ValueError, ArithmeticError):
        raise ValueError(f"--code-rate must be like 3/4, but is {options.code_rate!r}") from None
    return LDPC(rate, blocks=check.integer("code_blocks", options.code_blocks, 1))


def _embeds_pilot(options: Options) -> bool:
    return bool(options.embedded_pilot or (options.get("estimate") and not options.known_pilots))


def _frame(options: Options) -> Frame | None:
    def places(name: str, each: str) -> list[int]:
        return indices(name, each, options[name] or [], 0, options.n - 1)

    empty, reserved = places("empty", "empty subcarrier"), places("reserved", "reserved subcarrier")
    if _embeds_pilot(options):
        if options.known_pilots:
            raise ValueError("an embedded pilot cannot be combined with --known-pilots")
        afdm = AFDM(options.n, options.c1, options.c2)
        return Frame.embedded_pilot(afdm, *_reach(options), empty=empty, reserved=reserved)
    if options.known_pilots and not options.pilots:
        raise ValueError("--known-pilots needs their places, as --pilots")
    pilots = places("pilots", "pilot") if options.known_pilots else []
    return Frame.of(options.n, pilots, empty, reserved) if pilots or empty or reserved else None


def _reach(options: Options) -> tuple[int, float]:
    channel = build_channel(options)
    delay, doppler = (channel.max_delay, channel.max_doppler) if channel else (0, 0.0)
    delay = delay if options.max_delay is None else options.max_delay
    return delay, doppler if options.max_doppler is None else options.max_doppler
