"""Seeded inputs for the tests."""

import math
from pathlib import Path

import torch

import torch_afdm as ta

DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]
# The default predictor of release 0.1: 8 gradient steps, in version 1 of the format.
ONE_DEPTH = Path(__file__).parent / "stored" / "release-1" / "shipped.safetensors"


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def qpsk(*shape, seed=0, dtype=torch.complex64):
    return ta.Constellation("qpsk").double().sample(*shape, generator=seeded(seed)).to(dtype)


def gaussian(*shape, seed=0, dtype=torch.complex128):
    return torch.randn(shape, dtype=dtype, generator=seeded(seed))


def angles(*shape, seed=1, dtype=torch.float64):
    return (2 * torch.rand(shape, dtype=dtype, generator=seeded(seed)) - 1) * math.pi / 8


def problem(n=64, **settings):
    return ta.Problem(ta.AFDM(n), **settings)


def peak_at_one_percent(signal, oversampling=1):
    return float(ta.papr_db(signal, oversampling).quantile(0.99))


def sidelobes_db(signal):
    return float(10 * ta.sidelobes(signal).mean().log10())
