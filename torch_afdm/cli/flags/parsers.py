"""The flags of each command but ``train``, whose parser is Lightning's."""

from . import groups
from .groups import BOUND_HELP
from .names import DESIGNER_HELP
from .numbers import verbatim
from .options import method_of
from .parser import Parser

_OCCUPANCY = "The sample rate over the channels' spacing."


def design() -> Parser:
    parser = Parser(
        "design",
        "Design the blocks in the file INPUT. The output holds theta (radians), delta_c2 and "
        "signal, each [blocks, n]; with --max-offset, offsets and signal. A SigMF recording holds "
        "the signal with its guard. With a frame, INPUT holds the data alone, or whole blocks "
        "that agree with the frame.",
        "symbols.mat -o designed.npz --method predictor --theta-safe pi/12",
        "symbols.mat -o air.sigmf --aclr-db 45 --output-oversampling 4",
    )
    parser.operand("input", "A .npy, .npz, .mat, CSV, .cf32 or SigMF file.")
    flag = parser.flag
    parser.topic("Input")
    groups.add_reading(parser)
    parser.topic("Output")
    flag("output", str, "Required: a .npz, .mat, .sigmf or .sigmf-meta file.", "-o")
    flag("output_oversampling", int, "Write the signal with its guard, oversampled by this factor.")
    flag("prefix", int, "Guard before oversampling, zeros if aperiodic; n/4 if unset.")
    flag("window", int, "Samples of the guard that taper the edges; if unset, up to 8 with limits.")
    flag("occupancy", 0.9, _OCCUPANCY)
    flag("spacing_hz", groups.SPACING_HZ, "Subcarrier spacing in Hz, for the sample rate.")
    parser.topic("Designers")
    flag("method", str, f"solver if unset; predictor with limits or its flags. {DESIGNER_HELP}")
    groups.add_designers(parser)
    groups.add_problem(parser)
    groups.add_train(parser)
    groups.add_limits(parser)
    flag("sidelobe_gain_db", 0.0, "With either limit, the wanted fall of the sidelobes in dB.")
    named = "A name or a file, for limits and safe angles; the symbols' if unset. "
    named += "32qam is rectangular."
    flag("constellation", str, named)
    groups.add_device(parser)
    flag("precision", "single", "single, or double, which runs in torch.")
    parser.restate(
        n="Subcarriers per block; 64 if unset, or that of a checkpoint for one n.",
        theta_safe=f"{BOUND_HELP} pi/8 if unset, or a checkpoint's own, or searched within limits.",
        max_offset="Use complex offsets with this RMS EVM, and no rotations. A checkpoint's own "
        "if unset; within limits, --method predictor@offsets searches it.",
        oversampling="Oversampling of the peaks and the amplifier; 1 if unset, or 4 with limits "
        "or a pulse.",
        occupancy=f"{_OCCUPANCY} 0.9 if unset, for the stream's ACLR alone. With a pulse it holds "
        "for the design too, and is 1/(1 + roll-off) if unset.",
        dpd="Put a digital predistorter before the amplifier. With --output-oversampling above 1, "
        "the signal is written predistorted.",
    )
    parser.names = lambda options: [method_of(options)]
    return parser


def compare() -> Parser:
    parser = Parser(
        "compare",
        "Compare designers on the same blocks: objective, PAPR, sidelobes and time.",
        "--designers conventional solver predictor predictor@offsets",
        "--max-offset 0.1:0.1:0.3 --ibo-db 0 --ber 20 --pd 0 -o results/budgets.pdf",
    )
    flag = parser.flag
    usual = "conventional solver predictor solver:3+predictor predictor+solver:5 gps per-slot"
    groups.add_contest(parser, usual)
    parser.topic("Blocks")
    flag("blocks", 10_000, "How many random blocks.")
    flag("symbols", str, "A file of your own blocks, all used in their place.")
    groups.add_reading(parser)
    groups.add_problem(parser)
    groups.add_train(parser, "Blocks in a train, for the objective, the zone and A@train.")
    flag("prefix", int, "Samples between those blocks; the zone's last lag if unset.")
    groups.add_receivers(parser)
    parser.topic("Output")
    flag("ber", float, "Add the BER at this SNR in dB, over the paper's channel.")
    flag("pd", float, "Add the detection probability at this SNR in dB, for the paper's targets.")
    flag("no_curves", False, "Do not run solver and predictors at other depths for the figure.")
    groups.add_run(parser, "results/compare-{id}")
    parser.flag_of["snr_db"] = "--ber or --pd"
    return parser


def ber() -> Parser:
    parser = Parser(
        "ber",
        "Measure bit error rates, and with a code block error rates. The SNR is the power at the "
        "amplifier's input over N0. Run the same command again to resume; "
        "torchrun -m torch_afdm ber shares the work.",
        "--ibo-db 0 --snr-db 0:5:25 --receivers mmse",
        "--designers conventional predictor@offsets --channel eva --ebno-db 0:5:20",
    )
    flag = parser.flag
    groups.add_sweep(parser, "0:5:25", papr_weight=1.0)
    parser.topic("Sweep")
    flag("ebno_db", [verbatim], "Eb/N0 in dB, in place of the SNRs, without the prefix.")
    groups.add_train(parser)
    groups.add_channel(parser)
    flag("prefix", int, "Prefix in samples; the largest delay if unset.")
    groups.add_receivers(parser)
    groups.add_code(parser)
    parser.stands_for["ebno_db"] = "snr_db"
    return parser


def cfar() -> Parser:
    parser = Parser(
        "cfar",
        "Measure detection (pd, the targets' mean; pd_all, all at once; and each target's own), "
        "false alarms (pfa), and the errors of range and speed. The SNR is the strongest echo's, "
        "per sample. The block passes through any amplifier. Where no flag sets the zone, a "
        "designer that ends in @train takes the one that the search needs. "
        "Run the same command again to resume; torchrun -m torch_afdm cfar shares the work.",
        "--snr-db -10:5:10 --measured-pfa 1e-3",
        "--train-blocks 16 --taper chebwin:70 --designers conventional predictor@offsets@train",
    )
    flag = parser.flag
    groups.add_sweep(parser, "-10:5:10", papr_weight=0.0)
    parser.topic("Scene and detector")
    flag("delays", [10, 24], "Each target's round trip in samples.", kind=verbatim)
    flag("rcs", [1.0, 0.8], "Each target's relative cross section, linear.", kind=verbatim)
    flag("dopplers", [verbatim], "Each target's shift in subcarrier spacings; 0 if unset.")
    flag("pfa", 1e-6, "Nominal false-alarm probability per cell.")
    flag("measured_pfa", [float], "Set each threshold for these rates, measured beside targets.")
    flag("training", 8, "Training cells on each side.")
    flag("guard", 2, "Guard cells on each side.")
    flag("detector", "ca", "ca averages cells, os orders them, and fixed knows the noise's power.")
    flag("train_blocks", 1, "Blocks that are processed coherently.")
    flag("prefix", int, "Samples between those blocks; the largest delay if unset.")
    flag("regularisation", float, "Use the reciprocal filter with this term; matched if unset.")
    flag("taper", str, "A window over frequencies and blocks by SciPy's name: hann, chebwin:70.")
    flag("search_delay", int, "Largest delay to search, in samples; all if unset.")
    flag("search_doppler", float, "Largest shift to search; the targets' if unset.")
    flag("carrier_hz", groups.CARRIER_HZ, "Carrier frequency in Hz, for the speeds.")
    flag("spacing_hz", groups.SPACING_HZ, "Subcarrier spacing in Hz, for ranges and speeds.")
    parser.flag_of["blocks"] = "--train-blocks"
    parser.stands_for |= {"search_doppler": "max_doppler", "search_delay": "max_delay"}
    return parser


def power() -> Parser:
    parser = Parser(
        "power",
        "Find how much power each transmitter gets from an amplifier within limits, and what is "
        "left of that after the link. Solver, predictors, clip, ace, tr, slm, pts and mu-law get "
        "their best settings, where their names give none.",
        "--aclr-db 45 --designers conventional predictor@offsets clip single-carrier",
        "--dpd --roll-off 0.11 --designers clip predictor@single-carrier@offsets",
    )
    flag, usual = parser.flag, "conventional predictor clip single-carrier ofdm otfs"
    groups.add_limits(parser)
    flag("occupancy", float, f"{_OCCUPANCY} 1/(1 + roll-off) if unset, so that they touch.")
    flag("sidelobe_gain_db", ["0"], "Wanted fall of the sidelobes; a design each.", kind=verbatim)
    groups.add_contest(parser, usual, usual.split())
    groups.add_problem(parser, papr_weight=1.0)
    groups.add_channel(parser)
    flag("receiver", "mmse", f"One of {groups.RECEIVER_HELP}.")
    flag("information", 0.75, "Without a code, the bitwise mutual information whose SNR counts.")
    groups.add_code(parser)
    flag("bler", 0.1, "With a code, the block error rate whose SNR counts.")
    groups.add_run(parser, "results/power-{id}")
    flag("blocks", int, "How many random blocks; a million symbols' worth if unset.")
    searched = "Leave it out: it is searched if unset."
    parser.restate(
        theta_safe=f"{BOUND_HELP} Searched if unset, but pi/8 with --pilots or your own designer.",
        max_offset="Use offsets with this EVM, and no rotations; predictor@offsets searches it.",
        papr_weight="Lambda, only for the baselines and your own designers.",
        mu="Sharpness of the smoothed PAPR, only for the baselines and your own designers.",
        oversampling="The amplifier's oversampling factor, at least 3; 4 if unset.",
        ibo_db="Where Rapp's model saturates, in dB, before the back-off is searched; 0 if unset.",
        **dict.fromkeys(("backoff_db", "distortion_weight", "leakage_weight"), searched),
    )
    return parser


def show() -> Parser:
    parser = Parser(
        "show",
        "Print the table of a saved result and the names of its panels, or write either for a "
        "paper. Nothing is measured again.",
        "comparison.json --panel papr -o papr.pdf",
        "study.json --measure ber --against pd -o tradeoff.pdf",
    )
    parser.operand("result", "The JSON file of compare, ber, cfar, power, a study or reproduce.")
    parser.topic("Output")
    parser.flag("output", str, "A .pdf, .svg or .png figure, or a .tex table.", "-o")
    parser.flag("measure", str, "For a sweep or a study, the one measure to show, as bler.", "-y")
    against = "Its columns or its x axis: a setting, snr_db, or another measure."
    parser.flag("against", str, against, "-x")
    crossing = "For ber or cfar, a table of the SNR at which each curve reaches this rate, as 0.1."
    parser.flag("target_rate", float, crossing)
    parser.flag_of["rate"] = "--target-rate"
    parser.flag("panel", [str], "The panels to draw; the whole figure if unset.")
    parser.flag("width_in", float, "In inches; if unset, a journal column's 3.5 for each panel.")
    return parser


def reproduce() -> Parser:
    parser = Parser(
        "reproduce",
        "Draw the paper's five figures, with baselines and the predictor.",
        "--quick",
        "--format pdf --max-offset 0.22 -o results/with-offsets",
    )
    parser.topic("Output")
    parser.flag("format", "png", "The figures' format: png, pdf or svg.")
    groups.add_run(parser, "results/paper-{id}", "Folder for the figures and their numbers.")
    parser.flag("quick", False, "Few blocks: it shows that all runs, and little else.")
    parser.flag("max_offset", float, "Add the predictor of offsets with this EVM, as 0.22.")
    return parser


def export() -> Parser:
    parser = Parser(
        "export",
        "Write a predictor for one problem as ONNX. Its input iq is float32 [batch, n, 2], and its "
        "output theta is [batch, n], in radians; with --max-offset it is offsets, shaped as iq. "
        "Needs the onnx extra.",
        "-o predictor.onnx --papr-weight 1",
        "-o offsets.onnx --n 128 --max-offset 0.22 --steps 4",
    )
    parser.topic("Output")
    parser.flag("output", "predictor-{id}.onnx", "The file to write. {id} is a digest.", "-o")
    groups.add_problem(parser)
    groups.add_predictor(parser)
    groups.add_device(parser)
    parser.names = lambda _: ["predictor"]
    return parser


PARSERS = {f.__name__: f for f in (design, compare, ber, cfar, power, show, reproduce, export)}
