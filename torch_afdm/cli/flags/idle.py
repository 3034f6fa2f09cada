"""When a flag has no effect, and what to say then. Each rule serves all commands with its flags."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from jsonargparse import Namespace

from torch_afdm.arguments.lists import listed
from torch_afdm.arguments.warning import warn
from .names import BOUNDED, LEARNED, MODULATORS, SELECTIONS
from .numbers import numbers
from .options import Options, fills_reserved, is_limited, is_tuned, takes_offsets, uses

# The names of some flags, and the end of "... has no effect".
Idle = Iterator[tuple[list[str], str]]


def warn_of_idle(idle: Idle, given: Mapping[str, str]) -> None:
    """Warn once of each flag that was given, but has no effect. ``given`` has their spellings."""
    left = dict(given)
    for names, reason in list(idle):  # An error comes before the first warning.
        for name in names:
            if name in left:
                warn(f"{left.pop(name)} has no effect {reason}")


def idle_in_all(runs: Sequence[Options]) -> Idle:
    """Yield the flags that have no effect on any of a command's runs."""
    first, *others = (list(_idle_flags(options)) for options in runs)
    elsewhere = [{name for names, _ in idle for name in names} for idle in others]
    for names, reason in first:
        yield [name for name in names if all(name in idle for idle in elsewhere)], reason


def _idle_flags(options: Options) -> Idle:
    """Yield those of a command.

    Where a run without the flag could pass for the one that was meant, a rule raises instead.
    """
    if options.command == "show":
        yield from _showing(options)
    elif options.command != "reproduce":
        for rules in (_designers, _objective, _link, _files):
            yield from rules(options)


def _designers(options: Options) -> Idle:
    for name, kinds in (("checkpoint", ["predictor"]), ("model", LEARNED)):
        if options[name] and not uses(options, *kinds):
            if options.command != "power":
                raise ValueError(f"--{name} is given, but no designer is the predictor")
            yield [name], "without predictor in --designers, which also takes a checkpoint's path"
    if not uses(options, *LEARNED, unset=True):
        yield ["steps", "no_curves"], "without a predictor whose name leaves its steps open"
    if not uses(options, "solver", unset=True):
        yield ["max_iter"], "without a solver whose name leaves them open; a predictor has --steps"
    if not uses(options, "solver"):
        yield ["last_iterate"], "without the solver"
    if not uses(options, "solver", *LEARNED):
        yield ["backend"], "without the solver"
    rivals = all(named.modulator or named.chain[0].kind in MODULATORS for named in options.named)
    piloted = options.embedded_pilot or options.get("estimate")
    if rivals and options.command in ("ber", "cfar") and not piloted:
        yield ["c1", "c2"], "since none of --designers uses this AFDM"


def _objective(options: Options) -> Idle:
    command = options.command
    limited = is_limited(options)
    learned = uses(options, *LEARNED)
    scored = command in ("compare", "design")
    reports_zone = command in ("compare", "power")
    tuned = [named for named in options.named if is_tuned(named, options)]
    untuned = replace(options, named=[named for named in options.named if named not in tuned])
    weighed = uses(untuned, *BOUNDED, *SELECTIONS) or (scored and not limited)
    # Whether the peaks and the sidelobes have any share of the objective.
    shared = weighed and options.distortion_weight + options.leakage_weight < 1
    peaks, sidelobes = shared and options.papr_weight > 0, shared and options.papr_weight < 1
    amplified = limited or options.distortion_weight or options.leakage_weight
    if not tuned:
        yield ["sidelobe_gain_db"], "without --aclr-db or --evm, and the solver or a predictor"
    if limited:
        yield ["distortion_weight", "leakage_weight"], "since --aclr-db and --evm set it"
        if options.oversampling == 1:
            yield ["oversampling"], "at 1: the limits need more, and take 4"
        if not weighed:
            yield ["papr_weight", "mu"], "within limits: give --sidelobe-gain-db"
    if not (weighed or tuned):
        reason = "without a designer that has an objective, such as --designers solver"
        yield ["papr_weight", "mu", "distortion_weight", "leakage_weight"], reason
        if not reports_zone:
            yield ["lags", "lag_weights", "zone_dopplers"], reason
        if not options.known_pilots:
            yield ["pilots"], "on what is sent, without --known-pilots"
    yield from _bounds(options)
    if not shared:
        yield ["papr_weight"], "since --distortion-weight and --leakage-weight leave it no share"
    if not (learned or (peaks and (scored or sidelobes or uses(options, *BOUNDED)))):
        yield ["mu"], "since no design smooths the peaks: see --papr-weight and --designers"
    if not (tuned or reports_zone or sidelobes):
        yield from _without_sidelobes(options)
    if command in ("design", "export") and not limited:
        yield from _without_a_link(options)
    elif (
        not (amplified or peaks or learned or uses(options, "mu-law"))
        and options.ibo_db is options.backoff_db is None
    ):
        reason = "without an amplifier (--ibo-db) or peaks to lower (--papr-weight)"
        yield ["oversampling"], reason
        if command == "ber" and not uses(options, "clip", "ace", "tr", "own") and _on_grid(options):
            yield ["roll_off"], f"{reason}, and with whole --delays"


def _on_grid(options: Options) -> bool:
    """Tell whether all of the channel's delays are whole samples."""
    channel = options.channel.lower()
    whole = all(delay % 1 == 0 for delay in numbers("delays", options.delays))
    return channel == "awgn" or (channel == "jakes" and whole)


def _without_sidelobes(options: Options) -> Idle:
    learned = uses(options, *LEARNED)
    aside = ", though it may select another predictor" if learned else ""
    reason = f"on an objective without sidelobes{aside}: lower --papr-weight"
    yield ["lags", "lag_weights"], reason
    if options.command == "ber" and any(named.train for named in options.named):
        yield ["train_blocks"], reason
    if options.command == "ber" and not learned:
        yield ["acf"], reason
    if "speed_kmh" in options:
        reason += "; --speed-kmh moves the channel"
    yield ["zone_dopplers"], reason


def _without_a_link(options: Options) -> Idle:
    if options.command == "export":
        yield ["known_pilots"], "on the predictor: --pilots is enough to leave them untouched"
    if "safe" not in str(options.theta_safe):
        yield ["constellation"], "without --aclr-db, --evm or --theta-safe safe"
    if not (options.distortion_weight or options.leakage_weight):
        amplifier = ["ibo_db", "backoff_db", "pa_input", "pa_output"]
        if not (options.dpd and (options.get("output_oversampling") or 1) > 1):
            yield [*amplifier, "dpd"], "without --distortion-weight or --leakage-weight"


def _bounds(options: Options) -> Idle:
    bounded = [named for named in options.named if named.is_bounded]
    offsets = [named for named in bounded if takes_offsets(named, options)]
    if not bounded:
        reason = "without a designer that has bounds, such as --designers solver"
        yield ["max_offset"], reason
        if options.command != "compare":
            yield ["theta_safe"], reason
    if offsets == bounded and offsets and options.theta_safe != 0:
        yield ["theta_safe"], "on offsets: a name that ends in @rotations takes it"
    if all(named.perturbation and named.perturbation.setting for named in offsets):
        yield ["max_offset"], "since each designer's name sets its own perturbation"


def _link(options: Options) -> Idle:
    if options.command == "power" and not any(fills_reserved(n, options) for n in options.named):
        yield ["reserved"], "without a designer that fills them, such as predictor or tr"
    channel = (options.get("channel") or "").lower()
    if channel not in ("", "jakes"):
        yield (
            ["delays", "powers_db"],
            "unless --channel is jakes; --delay-spread-ns scales a profile",
        )
    if channel == "awgn":
        yield ["carrier_hz", "spacing_hz", "speed_kmh"], "on --channel awgn"
    if options.get("speed_kmh") == 0:
        yield ["carrier_hz"], "at --speed-kmh 0"
        if channel == "jakes":
            yield ["spacing_hz"], "at --speed-kmh 0"
    if not (options.embedded_pilot or options.get("estimate")):
        meant = "; --delays and --speed-kmh set the channel" if channel else ""
        users = "--estimate or --embedded-pilot" if "estimate" in options else "--embedded-pilot"
        yield ["max_delay", "max_doppler"], f"without {users}{meant}"
    if options.get("ebno_db"):
        if options.snr_db != ["0:5:25"]:
            raise ValueError("give --snr-db or --ebno-db, but not both")
        yield ["snr_db"], "beside --ebno-db"
    if "ber" in options and options.ber is None and (options.receivers or options.estimate):
        raise ValueError("--receivers and --estimate need an SNR, as --ber")
    prefix = options.get("prefix") if channel else None
    trains = any(named.train for named in options.named)
    if (
        prefix is not None
        and not trains
        and (channel != "jakes" or prefix >= max(numbers("delays", options.delays)))
    ):
        yield ["prefix"], "on the rates, since its energy is not counted: it is only checked"
    if options.get("code_rate") is None:
        yield ["code_blocks", "bler"], "without --code-rate"
    else:
        yield ["information"], "beside --code-rate: --bler sets the target"
    if options.get("measured_pfa"):
        yield ["pfa"], "beside --measured-pfa"
    if options.get("detector") == "fixed":
        yield ["training", "guard"], "on --detector fixed"
    if options.command in ("ber", "design"):
        if not trains:
            yield ["train_blocks"], "without a designer whose name ends in @train"
    elif options.get("train_blocks") == 1:
        yield ["prefix"], "without --train-blocks"


def _files(options: Options) -> Idle:
    if options.command == "design":
        recording = Path(options.output or "").suffix.lower().startswith(".sigmf")
        if not (options.output_oversampling or recording):
            prefix = [] if options.named[0].train else ["prefix"]
            yield (
                [*prefix, "spacing_hz", "window"],
                "on the file without --output-oversampling or SigMF",
            )
        streamed = (options.output_oversampling or 1) > 1 and (
            is_limited(options) or options.window
        )
        if not (streamed or (options.roll_off and (is_limited(options) or options.leakage_weight))):
            yield ["occupancy"], "without --output-oversampling, and limits or --window"
    elif not options.get("symbols"):
        yield ["variable", "layout", "iq"], "without --symbols"
    elif options.ber is options.pd is None:
        yield ["blocks", "seed", "constellation"], "on the blocks of --symbols"
    else:
        yield ["blocks"], "since all blocks of --symbols are used"


def _showing(options: Options) -> Idle:
    if options.output is None or options.output.endswith(".tex"):
        yield ["panel", "width_in"], "on a table: give -o a figure's name"
    if options.target_rate is not None:
        yield ["against"], "beside --target-rate"
    if (options.measure, options.against, options.target_rate) != (None, None, None):
        yield ["panel"], "beside --measure, --against or --target-rate, which choose the plot"


def idle_training_flags(config: Namespace) -> Idle:
    """Yield those of ``train``, whose flags Lightning reads."""
    model, data, ranges = config.model, config.data, config.data.coverage
    learn = set(listed(model.learn or "designer"))
    bits = learn != {"designer"} or any(stage["bits"] for stage in model.stages or ())
    if ranges.max_offset is not None:
        yield ["data.coverage.theta_safe"], "beside --data.coverage.max_offset"
    if not bits and np.max(ranges.oversampling) == 1:
        yield ["data.roll_off"], "at a --data.coverage.oversampling of 1"
    if not model.warm_share:
        yield ["model.warm_iterations"], "without --model.warm_share"
    if not bits:
        yield ["model.snr_db", "model.receiver", "model.channel"], "without bits in --model.stages"
    if not (bits or np.any(ranges.distortion_weight) or np.any(ranges.leakage_weight)):
        amplifier = ["data.coverage.ibo_db", "data.coverage.pa", "data.pa_input", "data.pa_output"]
        yield amplifier, "without bits, --data.coverage.distortion_weight or its leakage_weight"
    if "constellation" not in learn or "designer" in learn:
        reason = "unless --model.learn has the constellation, and no designer"
        yield ["model.through_designer"], reason
    if data.symbols:
        yield ["data.target_blocks", "data.irregular_share"], "on the blocks of --data.symbols"
        if not bits:
            yield ["data.constellations"], "on the blocks of --data.symbols"
    else:
        yield ["data.layout", "data.variable", "data.iq"], "without --data.symbols"
    if not data.targets:
        yield ["data.target_blocks"], "without --data.targets"
    if data.embedded_pilot:
        yield ["data.pilots"], "beside --data.embedded_pilot"
