"""The problem and the amplifier that the flags describe."""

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
from ..flags.numbers import numbers
from .link import build_frame, indices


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
