"""The flags of the modulator, the problem and the amplifier, and what they build."""

import logging

import torch
from jsonargparse import Namespace

import torch_afdm.check as check
from torch_afdm.angles import parse_angle
from torch_afdm.design.problem import Problem
from torch_afdm.exact import settings_of
from torch_afdm.io.captures import read_captures
from torch_afdm.io.constellations import read_constellation
from torch_afdm.io.symbols import SymbolFile
from torch_afdm.link.amplifier import RappPA
from torch_afdm.link.memory_polynomial import MemoryPolynomialPA
from torch_afdm.roles import Amplifier
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.constellation import safe_angle_of
from .link import add_frame, build_frame
from .numbers import indices, numbers, verbatim
from .parser import Parser

BOUND_HELP = "Largest rotation: radians, pi/8, 22.5deg, or as safe/2 a share of the safe angle."


def add_problem(parser: Parser, papr_weight: float = 0.5) -> None:
    flag, zone = parser.flag, ["--dopplers"] * (parser.command != "cfar")
    parser.topic("Waveform")
    flag("n", 64, "Subcarriers per block.")
    flag("c1", float, "Time-domain chirp rate, cycles per squared sample; 5/(2n) if unset.")
    flag("c2", 2**0.5, "Subcarrier-domain chirp rate, cycles per squared index.")
    flag("acf", "periodic", "periodic (prefixed blocks) or aperiodic (zero-padded).")
    flag("pilots", [verbatim], "Subcarriers to leave untouched, from 0: a list, or 0:8:63.")
    if parser.command != "design":
        flag("constellation", "qpsk", "bpsk, qpsk, 8psk, 16qam and so on, or a file of points.")
    add_frame(parser)
    parser.topic("Objective")
    flag("theta_safe", "pi/8", BOUND_HELP, kind=float | str)
    flag(
        "max_offset", float, "Add complex offsets with this RMS EVM, as 0.22, in place of rotating."
    )
    flag("papr_weight", papr_weight, "Lambda, from 0 (sidelobes only) to 1 (peaks only).")
    flag("mu", 20.0, "Sharpness of the smoothed PAPR, without unit.")
    flag("lags", [verbatim], "The zone of lags whose sidelobes count, as 1:8; all if unset.")
    flag("lag_weights", [verbatim], "Or the linear weight of each lag, from 1 to n-1.")
    flag("zone_dopplers", [verbatim], "Its shifts, in subcarrier spacings, as -1:0.5:1.", *zone)
    flag("oversampling", 1, "Rate of the peaks and the amplifier, over the sample rate.")
    flag("distortion_weight", 0.0, "Rho, the weight of the amplifier's distortion, 0 to 1.")
    flag("leakage_weight", 0.0, "Kappa, that of its leakage; it needs oversampling.")
    parser.topic("Amplifier")
    flag("ibo_db", float, "Input back-off in dB, which leaves Rapp's phase curve; linear if unset.")
    flag("backoff_db", float, "Drive the amplifier this many dB softer, with its phase curve.")
    flag("pa_input", str, "Captured input, to replace Rapp's model: FILE or FILE:NAME.")
    flag("pa_output", str, "Its captured output, unless the same file holds both.")


def build_problem(args: Namespace, source: SymbolFile | None = None) -> Problem:
    """Return the problem that the flags describe. A file of symbols gives the safe angle."""

    def safe_angle() -> float:
        if source is None or (args.command == "design" and "constellation" in args.given):
            return read_constellation(args.constellation).safe_angle
        if (angle := safe_angle_of(source.data())) is None:
            raise ValueError(f"{source.path} shows no constellation: give --theta-safe as an angle")
        return angle

    afdm = AFDM(args.n, args.c1, args.c2)
    args.c1 = afdm.c1
    args.theta_safe = parse_angle("--theta-safe", args.theta_safe, safe_angle)
    bounds = args.theta_safe
    if args.pilots:
        bounds = torch.full((afdm.n,), bounds, dtype=torch.float64)
        bounds[indices("pilot", args.pilots, 0, afdm.n - 1)] = 0
    if frame := build_frame(args):
        bounds = frame.bounds(bounds)
    dopplers = args.zone_dopplers and numbers("zone_dopplers", args.zone_dopplers)
    check.constants("zone_dopplers", dopplers or 0, -afdm.n, afdm.n)
    built: dict = {"lag_weights": _lag_weights(args), "pa": _amplifier(args), "dopplers": dopplers}
    plain = settings_of(args, "papr_weight mu acf oversampling distortion_weight leakage_weight")
    built["max_offset"] = args.max_offset
    return Problem(afdm, bounds, **built, **plain).to(check.device(args.device))


def fit_amplifier(pa_input: str | None, pa_output: str | None) -> MemoryPolynomialPA:
    """Return the amplifier fitted to two captures."""
    pa = MemoryPolynomialPA.fit(*read_captures(pa_input, pa_output))
    logging.getLogger(__name__).info(
        f"fitted the amplifier: a delay of {round(pa.delay + pa.latency, 2) + 0.0:.2f} samples, "
        f"a bandwidth of {pa.bandwidth:.2f} sample rates, and an NMSE of {pa.nmse_db:.1f} dB"
    )
    return pa


def _lag_weights(args: Namespace) -> torch.Tensor | None:
    if args.lags and args.lag_weights:
        raise ValueError("give --lags or --lag-weights, but not both")
    if args.lags:
        zone = torch.tensor(indices("lag", args.lags, 1, args.n - 1))
        return torch.isin(torch.arange(1, args.n), zone).double()
    weights = args.lag_weights and numbers("--lag-weights", args.lag_weights)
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
