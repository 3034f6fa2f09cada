"""When a flag has no effect, and what to say then. Each rule serves all commands with its flags."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from jsonargparse import Namespace

from torch_afdm.warning import warn
from .names import BOUNDED, LEARNED, MODULATORS, is_limited, is_tuned, takes_offsets, uses
from .numbers import listed, numbers

# Flags, with spaces between them, and the end of "... has no effect".
Idle = Iterator[tuple[str, str]]


def warn_of_idle(args: Namespace, given: Mapping[str, str]) -> None:
    """Warn once of each flag that was given, but has no effect. ``given`` has their spellings.

    Where a run without the flag could pass for the one that was meant, a rule raises instead.
    """
    left, groups = dict(given), [_designers, _objective, _link, _files] * ("n" in args)
    groups = [_training] if "trainer" in args else [_showing] if "panel" in args else groups
    for names, reason in [rule for group in groups for rule in group(args)]:
        for name in (name for name in names.split() if name in left):
            warn(f"{left.pop(name)} has no effect {reason}")


def _designers(args: Namespace) -> Idle:
    for name, kinds in (("checkpoint", ["predictor"]), ("model", LEARNED)):
        if args[name] and not uses(args, *kinds):
            if args.command != "power":
                raise ValueError(f"--{name} is given, but no designer is the predictor")
            yield name, "without predictor in --designers, which also takes a checkpoint's path"
    if not uses(args, *LEARNED, unset=True):
        yield "steps no_curves", "without a predictor whose name leaves its steps open"
    if not uses(args, "solver", unset=True):
        yield "max_iter", "without a solver whose name leaves them open; a predictor has --steps"
    if not uses(args, "solver"):
        yield "last_iterate" + " backend" * (not uses(args, *LEARNED)), "without the solver"
    rivals = all(named.modulator or named.chain[0].kind in MODULATORS for named in args.named)
    piloted = args.embedded_pilot or args.get("estimate")
    if rivals and args.command in ("ber", "cfar") and not piloted:
        yield "c1 c2", "since none of --designers uses this AFDM"


def _objective(args: Namespace) -> Idle:
    limited, learned, compared = is_limited(args), uses(args, *LEARNED), args.command == "compare"
    scored, bounded = compared or args.command == "design", uses(args, *BOUNDED)
    tuned = [named for named in args.named if is_tuned(named, args)]
    untuned = Namespace(named=[named for named in args.named if named not in tuned])
    weighed = uses(untuned, *BOUNDED, "gps", "per-slot") or (scored and not limited)
    shared = weighed and args.distortion_weight + args.leakage_weight < 1
    amplified = limited or args.distortion_weight or args.leakage_weight
    if not tuned:
        yield "sidelobe_gain_db", "without --aclr-db or --evm, and the solver or a predictor"
    if limited:
        yield "distortion_weight leakage_weight", "since --aclr-db and --evm set it"
        yield "oversampling" * (args.oversampling == 1), "at 1: the limits need more, and take 4"
        yield "papr_weight mu" * (not weighed), "within limits: give --sidelobe-gain-db"
    reported = compared or args.command == "power"  # They give the sidelobes in the zone.
    if not (weighed or tuned):
        zone = " lags lag_weights zone_dopplers" * (not reported)
        weights = f"papr_weight mu distortion_weight leakage_weight{zone}"
        yield weights, "without a designer that has an objective, such as --designers solver"
        yield "pilots" * (not args.known_pilots), "on what is sent, without --known-pilots"
    yield from _bounds(args)
    if not shared:
        yield "papr_weight", "since --distortion-weight and --leakage-weight leave it no share"
    peaks = shared and args.papr_weight > 0
    if not (learned or (peaks and (scored or bounded or args.papr_weight < 1))):
        yield "mu", "since no design smooths the peaks: see --papr-weight and --designers"
    if not (tuned or reported or (shared and args.papr_weight < 1)):
        aside = ", though it may select another predictor" * learned
        reason = f"on an objective without sidelobes{aside}: lower --papr-weight"
        yield "lags lag_weights" + " acf" * (args.command == "ber" and not learned), reason
        yield "zone_dopplers", reason + "; --speed-kmh moves the channel" * ("speed_kmh" in args)
    if args.command in ("design", "export") and not limited:
        untouched = "on the predictor: --pilots is enough to leave them untouched"
        yield "known_pilots" * (args.command == "export"), untouched
        safe = "safe" in str(args.theta_safe)
        yield "constellation" * (not safe), "without --aclr-db, --evm or --theta-safe safe"
        amplifier = "ibo_db backoff_db pa_input pa_output" * (not amplified)
        yield amplifier, "without --distortion-weight or --leakage-weight"
    elif not (amplified or peaks or learned) and args.ibo_db is args.backoff_db is None:
        yield "oversampling", "without an amplifier (--ibo-db) or peaks to lower (--papr-weight)"


def _bounds(args: Namespace) -> Idle:
    bounded = [named for named in args.named if named.is_bounded]
    offsets = [named for named in bounded if takes_offsets(named, args)]
    if not bounded:
        unused = "max_offset" + " theta_safe" * (args.command != "compare")
        yield unused, "without a designer that has bounds, such as --designers solver"
    if offsets == bounded and offsets and args.theta_safe != 0:
        yield "theta_safe", "on offsets: a name that ends in @rotations takes it"
    if all(named.perturbation and named.perturbation.setting for named in offsets):
        yield "max_offset", "since each designer's name sets its own perturbation"


def _link(args: Namespace) -> Idle:
    channel = (args.get("channel") or "").lower()
    if channel not in ("", "jakes"):
        yield "delays powers_db", "unless --channel is jakes; --delay-spread-ns scales a profile"
    if channel == "awgn":
        yield "carrier_hz spacing_hz speed_kmh", "on --channel awgn"
    if args.get("speed_kmh") == 0:
        yield "carrier_hz" + " spacing_hz" * (channel == "jakes"), "at --speed-kmh 0"
    if not (args.embedded_pilot or args.get("estimate")):
        meant = "; --delays and --speed-kmh set the channel" * bool(channel)
        users = "--estimate or --embedded-pilot" if "estimate" in args else "--embedded-pilot"
        yield "max_delay max_doppler", f"without {users}{meant}"
    if args.get("ebno_db"):
        if args.snr_db != ["0:5:25"]:
            raise ValueError("give --snr-db or --ebno-db, but not both")
        yield "snr_db", "beside --ebno-db"
    if "ber" in args and args.ber is None and (args.receivers or args.estimate):
        raise ValueError("--receivers and --estimate need an SNR, as --ber")
    if channel and args.get("prefix") is not None:
        long = channel != "jakes" or args.prefix >= max(numbers("delays", args.delays))
        yield "prefix" * long, "on the rates, since its energy is not counted: it is only checked"
    if args.get("code_rate") is None:
        yield "code_blocks", "without --code-rate"
    if args.get("measured_pfa"):
        yield "pfa", "beside --measured-pfa"
    if args.get("train_blocks") == 1:
        yield "prefix", "without --train-blocks"


def _files(args: Namespace) -> Idle:
    if args.command == "design":
        recording = Path(args.output or "").suffix.lower().startswith(".sigmf")
        if not (args.output_oversampling or recording):
            yield "prefix spacing_hz window", "on the file without --output-oversampling or SigMF"
        if (args.output_oversampling or 1) == 1 or not (is_limited(args) or args.window):
            yield "occupancy", "without --output-oversampling, and limits or --window"
    elif not args.get("symbols"):
        yield "variable layout iq", "without --symbols"
    elif args.ber is args.pd is None:
        yield "blocks seed constellation", "on the blocks of --symbols"
    else:
        yield "blocks", "since all blocks of --symbols are used"


def _showing(args: Namespace) -> Idle:
    if args.output is None or args.output.endswith(".tex"):
        yield "panel width_in", "on a table: give -o a figure's name"


def _training(args: Namespace) -> Idle:
    data, ranges = args.data, args.data.coverage
    learn = set(listed(args.model.learn or "designer"))
    bits = learn != {"designer"} or any(stage["bits"] for stage in args.model.stages or ())
    if ranges.max_offset is not None:
        yield "data.coverage.theta_safe", "beside --data.coverage.max_offset"
    if not args.model.warm_share:
        yield "model.warm_iterations", "without --model.warm_share"
    if not bits:
        yield "model.snr_db model.receiver model.channel", "without bits in --model.stages"
    if not (bits or np.any(ranges.distortion_weight) or np.any(ranges.leakage_weight)):
        amplifier = "data.coverage.ibo_db data.coverage.pa data.pa_input data.pa_output"
        yield amplifier, "without bits, --data.coverage.distortion_weight or its leakage_weight"
    if "constellation" not in learn or "designer" in learn:
        yield (
            "model.through_designer",
            "unless --model.learn has the constellation, and no designer",
        )
    if data.symbols:
        drawn = "data.target_blocks data.irregular_share" + " data.constellations" * (not bits)
        yield drawn, "on the blocks of --data.symbols"
    else:
        yield "data.layout data.variable data.iq", "without --data.symbols"
    if not data.targets:
        yield "data.target_blocks", "without --data.targets"
    if data.embedded_pilot:
        yield "data.pilots data.empty", "beside --data.embedded_pilot"
