"""The figures of docs/coding.md: ``python -m benchmarks.coded [designs limits spans]``."""

import functools
import math
import sys
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import nn

import torch_afdm as ta
from benchmarks.learning import trained
from benchmarks.results import as_low
from torch_afdm.evaluation import Point, measure_ber, measure_power
from torch_afdm.evaluation.power import needed_snr
from torch_afdm.evaluation.running.levels import best_level
from torch_afdm.io.constellations import read_constellation
from torch_afdm.numerics.seeds import stream
from torch_afdm.sending.limits import Limits

AFDM, PA, RATE, MMSE = ta.AFDM(), ta.RappPA(), 0.75, ta.MMSEReceiver()
QPSK, QAM = ta.Constellation("qpsk"), ta.Constellation("16qam")
RIVALS = {"single carrier": ta.SingleCarrier(), "OFDM": ta.AFDM(64, 0, 0)}


class Case(NamedTuple):
    """A link. Its SNRs are stated as the nominal one plus ``gain_db``."""

    name: str
    transmitter: nn.Module
    points: ta.Constellation
    pa: nn.Module | None = None
    gain_db: float = 0.0

    @property
    def parts(self) -> dict:
        return {"constellation": self.points, "pa": self.pa, "oversampling": 4 if self.pa else 1}


def needed(case: Case, bler: float, guess_db: float, blocks: int, span: int) -> tuple[float, float]:
    """Return the SNR for a block error rate, and half the width of its 95% interval.

    The logarithm of the rate is interpolated between two SNRs that enclose it.
    """
    step, code = 1.0 if span == 1 else 0.5, ta.LDPC(RATE, blocks=span)

    @functools.cache
    def point(snr_db: float, blocks: int) -> Point:
        more = {"receivers": {"mmse": MMSE}, "target_errors": 10**9, "max_blocks": blocks}
        named = {"it": case.transmitter}
        sweep = measure_ber(AFDM, named, [snr_db], code=code, progress=False, **more, **case.parts)
        return sweep.curve("it", "bler")[0]

    low = round(guess_db / step) * step
    for count in (blocks // 8, blocks):
        while point(low, count).rate < bler:
            low -= step
        while point(low + step, count).rate >= bler:
            if (low := low + step) > 45:
                return math.inf, 0.0
    ends = point(low, blocks), point(low + step, blocks)
    first, second = (math.log(max(p.events, 0.5) / p.trials) for p in ends)
    share, slope = (first - math.log(bler)) / (first - second), (first - second) / step
    widths = [math.log(p.high / max(p.low, 0.1 / p.trials)) / 2 for p in ends]
    return low + share * step, ((1 - share) * widths[0] + share * widths[1]) / slope


def row(case: Case, span: int = 1) -> str:
    """Return the SNRs for a mutual information of the code's rate, and for both error rates."""
    link = ta.Link(case.transmitter, channel=ta.JakesChannel(), receiver=MMSE, **case.parts)
    bits = torch.randint(2, (16_384, 64 * case.points.bits_per_symbol), generator=stream("coded"))
    information = float(needed_snr(link, bits, RATE, 0)[0])
    tenth = needed(case, 0.1, information + (5 if span == 1 else 2), 8192, span)
    hundredth = needed(case, 0.01, tenth[0] + (5 if span == 1 else 1), 16_384 * min(span, 2), span)
    papr_db = ta.papr_db(case.transmitter(case.points.map(bits))).quantile(0.99)
    cells = (f"{snr_db + case.gain_db:.2f} +- {error:.2f}" for snr_db, error in (tenth, hundredth))
    line = f"{case.name}: PAPR {papr_db:.1f} dB; information {information + case.gain_db:.2f} dB"
    return "{}; BLER 10% {} dB; 1% {} dB".format(line, *cells)


def shaped(flags: str) -> ta.Constellation:
    with torch.enable_grad(), trained(f"shaping {flags}") as (folder, _):
        return read_constellation(f"{folder}/constellation.csv")


def designs() -> Iterator[str]:
    """Designs for peaks and sidelobes, with a linear amplifier."""
    # The least bound of the shipped predictor, 2 degrees, stands for none.
    still, turned = (shaped(f"--data.coverage.theta_safe {bound}") for bound in (0.035, "pi/12"))
    moved = shaped("--data.coverage.max_offset 0.15")
    for label, bound, offset, (plain, rotated, shifted) in (
        ("QPSK", math.pi / 8, 0.22, [QPSK] * 3),
        ("16-QAM", math.pi / 12, 0.15, [QAM] * 3),
        ("shaped", math.pi / 12, 0.15, [still, turned, moved]),
    ):
        rotations = ta.PerturbedAFDM(ta.load_predictor(ta.Problem(AFDM, bound), "no_moves"))
        offsets = ta.PerturbedAFDM(
            ta.load_predictor(ta.Problem(AFDM, max_offset=offset), "no_moves", steps=4)
        )
        links = {"conventional": (AFDM, plain), "rotations": (rotations, rotated)}
        links |= {"offsets": (offsets, shifted), "clipping": (as_low(offsets, shifted), shifted)}
        links |= {name: (rival, plain) for name, rival in RIVALS.items()}
        yield from (row(Case(f"{label}, {name}", *link)) for name, link in links.items())


def within_limits() -> Iterator[Case]:
    """Yield the transmitters that are tuned for the bare amplifier, each at its back-off."""
    for points, evm in ((QPSK, 0.175), (QAM, 0.125)):
        deep, named = (
            functools.partial(ta.load_predictor, checkpoint="no_moves", steps=16),
            {"conventional": AFDM},
        )
        limits = {"aclr_db": 45.0, "evm": evm, "constellation": points}
        for name in ("rotations", "offsets"):
            problem = ta.tune_for_limits(
                AFDM, PA, designer=deep, offsets=name == "offsets", **limits
            )
            named[name] = ta.PerturbedAFDM(deep(problem))
        clipping = functools.partial(ta.ClipAndFilter, AFDM)
        level = best_level(
            clipping, AFDM, PA, Limits(45.0, evm), points, ta.Frame.of(64), 4, 16_384
        )
        named |= {"clipping": clipping(level)} | RIVALS
        for name, score in measure_power(AFDM, named, PA, **limits).items():
            label = f"{points.name}, {name}, {score.gain_db:.2f} dB more power"
            pa, gain_db = PA.at_backoff(score.backoff_db), score.power_db + score.backoff_db
            yield Case(label, named[name], points, pa, gain_db)


def limits() -> Iterator[str]:
    """Designs for power within limits. The SNR is the useful power over N0."""
    return map(row, within_limits())


def spans() -> Iterator[str]:
    """The same, with each codeword in 16 blocks."""
    return (row(case, 16) for case in within_limits())


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    warnings.simplefilter("ignore")  # With a code, rotations may pass the safe angle.
    parts = {part.__name__: part for part in (designs, limits, spans)}
    for name in sys.argv[1:] or parts:
        for line in parts[name]():
            print(line, flush=True)
