"""The problem and the amplifier that the flags describe."""

import logging

import torch
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.amplifiers.memory_polynomial import MemoryPolynomialPA
from torch_afdm.amplifiers.predistortion import predistort
from torch_afdm.amplifiers.rapp import RappPA
from torch_afdm.arguments.angles import parse_angle
from torch_afdm.design.problem import Problem
from torch_afdm.io.captures import read_captures
from torch_afdm.io.constellations import read_constellation
from torch_afdm.io.symbols import SymbolFile
from torch_afdm.parts.roles import Amplifier
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.constellation import safe_angle_of
from ..flags.numbers import numbers
from ..flags.options import Options, designed_occupancy
from .link import build_frame, indices, tell_of_better_c1


def build_problem(options: Options, source: SymbolFile | None = None) -> Problem:
    """Return the problem that the flags describe. A file of symbols gives the safe angle."""
    afdm = AFDM(options.n, options.c1, options.c2, roll_off=options.roll_off)
    angle = theta_safe_of(options, source)
    bounds: float | Tensor = angle
    if options.pilots:
        bounds = torch.full((afdm.n,), angle, dtype=torch.float64)
        bounds[indices("pilots", "pilot", options.pilots, 0, afdm.n - 1)] = 0
    if frame := build_frame(options):
        bounds = frame.bounds(bounds)
        tell_of_better_c1(options)
    dopplers = options.zone_dopplers and numbers("zone_dopplers", options.zone_dopplers)
    check.constants("zone_dopplers", dopplers or 0, -afdm.n, afdm.n)
    problem = Problem(
        afdm,
        theta_safe=bounds,
        papr_weight=options.papr_weight,
        mu=options.mu,
        acf=options.acf,
        lag_weights=_lag_weights(options),
        oversampling=options.oversampling,
        pa=_amplifier(options),
        distortion_weight=options.distortion_weight,
        dopplers=dopplers,
        leakage_weight=options.leakage_weight,
        max_offset=options.max_offset,
        occupancy=designed_occupancy(options),
        reserved=frame.reserved if frame else None,
    )
    return problem.to(check.device(options.device))


def theta_safe_of(options: Options, source: SymbolFile | None) -> float:
    """Return ``--theta-safe`` in radians."""

    def safe_angle() -> float:
        if source is None or (options.command == "design" and "constellation" in options.given):
            return read_constellation(options.constellation).safe_angle
        if (angle := safe_angle_of(source.data())) is None:
            raise ValueError(f"{source.path} shows no constellation: give --theta-safe as an angle")
        return angle

    return parse_angle("theta_safe", options.theta_safe, safe_angle)


def fit_amplifier(pa_input: str | None, pa_output: str | None) -> MemoryPolynomialPA:
    """Return the amplifier fitted to two captures."""
    pa = MemoryPolynomialPA.fit(*read_captures(pa_input, pa_output))
    logging.getLogger(__name__).info(
        f"fitted the amplifier: a delay of {round(pa.delay + pa.latency, 2) + 0.0:.2f} samples, "
        f"a bandwidth of {pa.bandwidth:.2f} sample rates, and an NMSE of {pa.nmse_db:.1f} dB"
    )
    return pa


def _lag_weights(options: Options) -> torch.Tensor | None:
    if options.lags and options.lag_weights:
        raise ValueError("give --lags or --lag-weights, but not both")
    if options.lags:
        zone = torch.tensor(indices("lags", "lag", options.lags, 1, options.n - 1))
        return torch.isin(torch.arange(1, options.n), zone).double()
    weights = options.lag_weights and numbers("lag_weights", options.lag_weights)
    return torch.tensor(weights, dtype=torch.float64) if weights else None


def _amplifier(options: Options) -> Amplifier | None:
    measured = options.pa_input or options.pa_output
    if options.ibo_db is None and options.backoff_db is None:
        if measured or options.dpd or options.distortion_weight or options.leakage_weight:
            raise ValueError("the amplifier needs a back-off: give --ibo-db or --backoff-db")
        return None
    ibo_db, backoff_db = options.ibo_db or 0.0, options.backoff_db or 0.0
    pa: MemoryPolynomialPA | RappPA
    if measured:
        pa = fit_amplifier(options.pa_input, options.pa_output).at_backoff(ibo_db + backoff_db)
    else:
        pa = RappPA(ibo_db).at_backoff(backoff_db)
    return predistort(pa) if options.dpd else pa
