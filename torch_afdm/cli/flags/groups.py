"""The groups of flags that commands share. Their defaults are the library's; a test checks that."""

from collections.abc import Sequence

from torch_afdm.channels.profiles import PROFILES
from .names import DESIGNER_HELP
from .numbers import verbatim
from .parser import Parser

MAX_BLOCKS = 50_000
CARRIER_HZ, SPACING_HZ = 4e9, 15e3
BOUND_HELP = "Largest rotation: radians, pi/8, 22.5deg, or a share of the safe angle, as safe/2."
CONSTELLATION_HELP = (
    "bpsk, qpsk, 8psk, 16qam and so on, or a file of points with any labels. 32qam, 128qam and "
    "512qam are rectangular; for a cross, give a file."
)
RECEIVER_HELP = (
    "informed, mmse, ep, replay, a trained FILE.safetensors, "
    "or your own as module.Name or FILE.py:Name"
)
_OUTPUT = (
    "Common name of the .json, .csv and .png files. End it in .pdf or .svg for such a figure, or "
    "in .tex for the table in LaTeX."
)


def add_problem(parser: Parser, papr_weight: float = 0.5) -> None:
    flag = parser.flag
    zone = [] if parser.command == "cfar" else ["--dopplers"]  # There it names the targets'.
    parser.topic("Waveform")
    flag("n", 64, "Subcarriers per block.")
    flag("c1", float, "Time-domain chirp rate, cycles per squared sample; 5/(2n) if unset.")
    flag("c2", 2**0.5, "Subcarrier-domain chirp rate, cycles per squared index.")
    flag(
        "roll_off", 0.0, "Of every waveform's root-raised-cosine pulse, 0 to 1; 0 is a brick wall."
    )
    flag("acf", "periodic", "Autocorrelation: periodic (with a prefix) or aperiodic (zero-padded).")
    flag("pilots", [verbatim], "Subcarriers to leave untouched, from 0: a list, or 0:8:63.")
    if parser.command != "design":
        flag("constellation", "qpsk", CONSTELLATION_HELP)
    parser.topic("Frame")
    flag("known_pilots", False, "Send known symbols on --pilots, in place of data.")
    flag("empty", [verbatim], "Subcarriers that carry nothing, from 0: a list, or 28:36.")
    flag("reserved", [verbatim], "Subcarriers without data, from 0, that a design or tr may fill.")
    flag("embedded_pilot", False, "Send one pilot between empty guards, if it can on subcarrier 0.")
    flag("max_delay", int, "Samples, for that pilot and the estimator; the channel's if unset.")
    flag("max_doppler", float, "Subcarrier spacings, for those two; the channel's if unset.")
    parser.topic("Objective")
    flag("theta_safe", "pi/8", BOUND_HELP, kind=float | str)
    flag("max_offset", float, "Use complex offsets with this RMS EVM, as 0.22, and no rotations.")
    flag("papr_weight", papr_weight, "Lambda, from 0 (sidelobes only) to 1 (peaks only).")
    flag("mu", 20.0, "Sharpness of the smoothed PAPR, without unit.")
    flag("lags", [verbatim], "The zone of lags whose sidelobes count, as 1:8; all if unset.")
    flag("lag_weights", [verbatim], "The linear weight of each lag from 1 to n-1, as a zone.")
    shifts = "The zone's Doppler shifts, in subcarrier spacings, as -1:0.5:1."
    flag("zone_dopplers", [verbatim], shifts, *zone)
    flag(
        "oversampling",
        1,
        "Oversampling of the peaks and the amplifier; 1, or with a pulse 4, if unset.",
    )
    flag("distortion_weight", 0.0, "Rho, the weight of the amplifier's distortion, 0 to 1.")
    flag("leakage_weight", 0.0, "Kappa, the weight of its leakage; it needs oversampling.")
    parser.topic("Amplifier")
    flag("ibo_db", float, "Input back-off in dB, which leaves Rapp's phase curve; linear if unset.")
    flag("backoff_db", float, "Lower the amplifier's drive by this many dB, phase curve included.")
    flag("pa_input", str, "Captured input, to replace Rapp's model: FILE or FILE:NAME.")
    flag("pa_output", str, "Its captured output, unless the same file holds both.")
    flag("dpd", False, "Put a digital predistorter before the amplifier.")


def add_train(
    parser: Parser, help: str = "Consecutive blocks that A@train designs as one."
) -> None:
    parser.topic("Objective")
    parser.flag("train_blocks", 1, help)


def add_predictor(parser: Parser) -> None:
    parser.topic("Designers")
    parser.flag(
        "checkpoint",
        str,
        "The predictor's file or name; the shipped default if unset.",
    )
    parser.flag("steps", int, "The predictor's steps, from 1 to 64, where its name gives none.")
    parser.flag("model", str, "Your own YAML definition or class, for the checkpoints' weights.")


def add_designers(parser: Parser) -> None:
    add_predictor(parser)
    parser.flag("max_iter", 20, "The solver's iterations, where its name gives none.")
    parser.flag("last_iterate", False, "Keep the solver's last iterate, as the paper does.")
    parser.flag("backend", "auto", "auto, numba or torch.")


def add_contest(parser: Parser, usual: str, default: Sequence = (str,)) -> None:
    """Add the flags of several designers, with the usual ones."""
    parser.topic("Designers")
    parser.flag("designers", [*default], f"{usual} if unset. Choose from {DESIGNER_HELP}")
    parser.names = lambda options: options.designers or usual.split()
    add_designers(parser)


def add_limits(parser: Parser) -> None:
    parser.topic("Limits")
    parser.flag("aclr_db", float, "Least ACLR in dB; 45 if unset.")
    parser.flag("evm", float, "Largest RMS EVM, as 0.175; if unset, 3GPP's for QPSK or square QAM.")


def add_channel(parser: Parser) -> None:
    flag, profiles = parser.flag, ", ".join(PROFILES).lower()
    parser.topic("Channel")
    flag("channel", "jakes", f"jakes for your own Rayleigh paths, or awgn, {profiles}.")
    flag("delay_spread_ns", float, "RMS delay spread of a profile; TDL needs one.")
    flag("carrier_hz", CARRIER_HZ, "Carrier frequency in Hz.")
    flag("spacing_hz", SPACING_HZ, "Subcarrier spacing in Hz.")
    flag("speed_kmh", 500.0, "Speed of the terminal in km/h.")
    flag("delays", [0, 1, 2], "Each path's delay in samples, whole or not.", kind=verbatim)
    flag("powers_db", [verbatim], "Each path's relative power in dB; equal if unset.")


def add_receivers(parser: Parser) -> None:
    parser.topic("Receivers")
    parser.flag("receivers", [str], f"{RECEIVER_HELP}. informed if unset, or with a frame mmse.")
    parser.flag(
        "estimate",
        False,
        "Estimate the channel, by default from an embedded pilot, and for rivals from their own.",
    )


def add_code(parser: Parser) -> None:
    rates = (
        "Use 5G's LDPC code at this rate, from 1/5 to 948/1024: 0.75 or 3/4. A message has 12 to "
        "8,448 bits; below rate 1/3 at most 3,824, or 3,840 up to rate 1/4."
    )
    parser.topic("Code")
    parser.flag("code_rate", float, rates, kind=float | str)
    parser.flag("code_blocks", 1, "The blocks that a codeword spans.")
    parser.flag_of["rate"] = "--code-rate"


def add_sweep(parser: Parser, snr_db: str, papr_weight: float) -> None:
    flag = parser.flag
    parser.topic("Sweep")
    flag("snr_db", [snr_db], "In dB: a list, 27:37, or start:step:stop.", "--snr", kind=verbatim)
    flag("target_errors", 1000, "End a point when every designer has this many errors.")
    flag("max_blocks", MAX_BLOCKS, "End a point after this many blocks in any case.")
    add_contest(parser, "conventional solver predictor")
    add_problem(parser, papr_weight)
    add_run(parser, f"results/{parser.command}-{{id}}")


def add_reading(parser: Parser) -> None:
    parser.flag("variable", str, "What to read: a name such as tx.symbols, or two as I,Q.")
    parser.flag("layout", str, "Blocks as rows, columns or one stream; by the shape if unset.")
    parser.flag("iq", str, "Where a real array has I and Q: pairs, planes, interleaved or none.")


def add_device(parser: Parser) -> None:
    parser.topic("Run")
    parser.flag("device", "cpu", "Where to compute, such as cuda. It changes no random draw.")


def add_run(parser: Parser, output: str, help: str = _OUTPUT) -> None:
    parser.topic("Output")
    if "{id}" in output:
        help += " {id} is a digest."
    parser.flag("output", output, help, "-o")
    parser.flag("json", False, "Print JSON in place of the table.")
    add_device(parser)
    parser.flag("seed", 0, "Seed of all random draws.")
