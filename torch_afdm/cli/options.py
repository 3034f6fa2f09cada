"""The flags of the problem and of the input, which several commands share, and what they build."""

import logging

import torch
from jsonargparse import Namespace

from torch_afdm.angles import parse_angle
from torch_afdm.checks import check_device
from torch_afdm.cli.flags import Parser, indices, numbers, verbatim
from torch_afdm.cli.links import add_frame, build_frame
from torch_afdm.design.problem import Problem
from torch_afdm.io.captures import read_captures
from torch_afdm.io.symbols import SymbolFile
from torch_afdm.link.amplifier import Amplifier, RappPA
from torch_afdm.link.memory_polynomial import MemoryPolynomialPA
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.constellation import Constellation, safe_angle_of


def add_problem(parser: Parser, papr_weight: float = 0.5, zone: str = "dopplers") -> None:
    """Add the flags of the modulator, the problem and the amplifier.

    ``zone`` is a second name for --zone-dopplers.
    """
    flag = parser.flag
    parser.topic("Waveform")
    flag("n", int, 64, "Subcarriers per block.")
    flag(
        "c1",
        float | None,
        None,
        "Time-domain chirp rate, cycles per squared sample; 5/(2n) if unset.",
    )
    flag("c2", float, 2**0.5, "Subcarrier-domain chirp rate, cycles per squared index.")
    flag("acf", str, "periodic", "periodic (prefixed blocks) or aperiodic (zero-padded).")
    flag("pilots", [verbatim], None, "Subcarriers to leave untouched, from 0: a list, or 0:8:63.")
    add_frame(parser)
    parser.topic("Objective")
    flag(
        "theta_safe",
        float | str,
        "pi/8",
        "Largest rotation: radians, pi/8 or 22.5deg; or safe, safe/2 and the like, for the "
        "constellation's safe angle.",
    )
    flag("papr_weight", float, papr_weight, "Lambda, from 0 (sidelobes only) to 1 (peaks only).")
    flag("mu", float, 20.0, "Sharpness of the smoothed PAPR, without unit.")
    flag("lags", [verbatim], None, "The zone of lags whose sidelobes count, as 1:8; all if unset.")
    flag("lag_weights", [verbatim], None, "Or the linear weight of each lag, from 1 to n-1.")
    flag(
        "zone_dopplers",
        [verbatim],
        None,
        "Shifts over which sidelobes count, in subcarrier spacings, as -1:0.5:1.",
        *[f"--{zone}"] * bool(zone),
    )
    flag("oversampling", int, 1, "Rate of the peaks and the amplifier, over the sample rate.")
    flag("distortion_weight", float, 0.0, "Rho, the weight of the amplifier's distortion, 0 to 1.")
    flag("leakage_weight", float, 0.0, "Kappa, that of its leakage; it needs oversampling.")
    parser.topic("Amplifier")
    flag(
        "ibo_db",
        float | None,
        None,
        "Input back-off in dB; the amplifier is linear if unset. As in the paper, it leaves the "
        "phase curve of Rapp's model where it is.",
    )
    flag(
        "backoff_db",
        float | None,
        None,
        "Drive the amplifier this many dB softer, phase curve too: for sweeps of the back-off.",
    )
    flag(
        "pa_input", str | None, None, "Captured input, to replace Rapp's model: FILE or FILE:NAME."
    )
    flag("pa_output", str | None, None, "Its captured output, unless the same file holds both.")


def add_constellation(parser: Parser) -> None:
    """Add the flag of the symbols to draw."""
    parser.topic("Waveform")
    parser.flag("constellation", str, "qpsk", "bpsk, qpsk, 8psk, 16qam, 64qam and so on.")


def add_reading(parser: Parser) -> None:
    """Add the flags that say how to read a file of symbols."""
    flag = parser.flag
    flag("variable", str | None, None, "What to read: a name such as tx.symbols, or two as I,Q.")
    flag(
        "layout", str | None, None, "Blocks as rows, columns or one stream; by the shape if unset."
    )
    flag(
        "iq",
        str | None,
        None,
        "Where a real array has I and Q: pairs, planes, interleaved or none.",
    )


def add_device(parser: Parser) -> None:
    """Add the flag of the device."""
    parser.topic("Run")
    parser.flag("device", str, "cpu", "Where to compute, such as cuda. It changes no random draw.")


def open_symbols(path: str, args: Namespace) -> SymbolFile:
    """Return the file, read as the flags say."""
    return SymbolFile(path, AFDM(args.n).n, args.layout, args.variable, args.iq)


def build_problem(args: Namespace, source: SymbolFile | None = None) -> Problem:
    """Return the problem that the flags describe. A file of symbols gives the safe angle."""

    def safe_angle() -> float:
        if source is None:
            return Constellation(args.constellation).safe_angle
        if (angle := safe_angle_of(next(source.chunks()))) is None:
            raise ValueError(f"{source.path} shows no constellation: give theta_safe as an angle")
        return angle

    afdm = AFDM(args.n, args.c1, args.c2)
    args.theta_safe = parse_angle("theta_safe", args.theta_safe, safe_angle)
    bounds = args.theta_safe
    if args.pilots:
        bounds = torch.full((afdm.n,), bounds, dtype=torch.float64)
        bounds[indices("pilot", args.pilots, 0, afdm.n - 1)] = 0
    if frame := build_frame(args):
        bounds = frame.bounds(bounds)
    return Problem(
        afdm,
        bounds,
        args.papr_weight,
        args.mu,
        args.acf,
        _lag_weights(args),
        args.oversampling,
        _amplifier(args),
        args.distortion_weight,
        args.zone_dopplers and numbers("dopplers", args.zone_dopplers),
        args.leakage_weight,
    ).to(check_device(args.device))


def fit_amplifier(pa_input: str | None, pa_output: str | None) -> MemoryPolynomialPA:
    """Return the amplifier fitted to two captures."""
    pa = MemoryPolynomialPA.fit(*read_captures(pa_input, pa_output))
    logging.getLogger(__name__).info(
        "fitted the amplifier: a delay of %.2f samples, and a bandwidth of %.2f sample rates",
        round(pa.delay + pa.latency, 2) + 0.0,
        pa.bandwidth,
    )
    return pa


def describe(problem: Problem, args: Namespace) -> dict[str, object]:
    """Return the flags as plain values, for a result to carry."""
    flags = {k: v for k, v in args.as_dict().items() if k not in ("config", "json", "output")}
    return flags | {"c1": problem.afdm.c1}


def _lag_weights(args: Namespace) -> torch.Tensor | None:
    if args.lags and args.lag_weights:
        raise ValueError("give --lags or --lag-weights, but not both")
    if args.lags:
        zone = torch.tensor(indices("lag", args.lags, 1, args.n - 1))
        return torch.isin(torch.arange(1, args.n), zone).double()
    weights = args.lag_weights and numbers("lag_weights", args.lag_weights)
    return torch.tensor(weights, dtype=torch.float64) if weights else None


def _amplifier(args: Namespace) -> Amplifier | None:
    measured = args.pa_input or args.pa_output
    if args.ibo_db is None and args.backoff_db is None:
        if measured or args.distortion_weight or args.leakage_weight:
            raise ValueError("the amplifier needs a back-off: give --ibo-db or --backoff-db")
        return None
    ibo_db, backoff_db = args.ibo_db or 0.0, args.backoff_db or 0.0
    if measured:
        return fit_amplifier(args.pa_input, args.pa_output).at_backoff(ibo_db + backoff_db)
    return RappPA(ibo_db).at_backoff(backoff_db)
