"""The figures of docs/coding.md: ``python -m benchmarks.coded [designs limits]``."""

import math
import sys
import warnings
from collections.abc import Iterator

import torch
from torch import nn

import torch_afdm as ta
from benchmarks.learning import trained
from benchmarks.power import Case
from benchmarks.results import as_low
from torch_afdm.evaluation.measures.delivery import coded_snr
from torch_afdm.io.constellations import read_constellation
from torch_afdm.link.code import Codec
from torch_afdm.numerics.jackknife import standard_error
from torch_afdm.numerics.seeds import stream

AFDM, RATE = ta.AFDM(), 0.75
QPSK, QAM = ta.Constellation("qpsk"), ta.Constellation("16qam")
RIVALS = {"single carrier": ta.SingleCarrier(), "OFDM": ta.AFDM(64, 0, 0)}


def row(name: str, transmitter: nn.Module, points: ta.Constellation) -> str:
    """Return the SNRs for both block error rates, each with half the width of its 95% interval."""
    link = ta.Link(transmitter, points, channel=ta.JakesChannel(), receiver=ta.MMSEReceiver())
    codec = Codec(ta.LDPC(RATE), AFDM.n, points.bits_per_symbol, torch.device("cpu"))
    papr_db = ta.papr_db(transmitter(points.sample(16_384, AFDM.n, generator=stream("coded"))))
    cells = [f"{name}: PAPR {papr_db.quantile(0.99):.1f} dB"]
    for bler, codewords in ((0.1, 16_384), (0.01, 65_536)):
        snr_db = coded_snr(link, codec, bler, codewords, 0)
        cells.append(f"BLER {bler:g} at {snr_db[0]:.2f} +- {2.13 * standard_error(snr_db):.2f} dB")
    return "; ".join(cells)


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
        rotations = ta.PerturbedAFDM(ta.load_predictor(ta.Problem(AFDM, bound)))
        offsets = ta.PerturbedAFDM(ta.load_predictor(ta.Problem(AFDM, max_offset=offset), steps=2))
        links = {"conventional": (AFDM, plain), "rotations": (rotations, rotated)}
        links |= {"offsets": (offsets, shifted), "clipping": (as_low(offsets, shifted), shifted)}
        links |= {name: (rival, plain) for name, rival in RIVALS.items()}
        yield from (row(f"{label}, {name}", *link) for name, link in links.items())


def limits() -> Iterator[str]:
    """Transmitters that are tuned for the bare amplifier, at two error rates and two spans."""
    for points in (QPSK, QAM):
        case = Case(ta.RappPA(), 0.0, 1.0, points)
        named = {
            "conventional": None,
            "rotations": case.designed("AFDM", offsets=False),
            "offsets": case.designed("AFDM"),
            "clipping": case.at_best_level(ta.ClipAndFilter, "AFDM"),
            **RIVALS,
        }
        for span, bler, blocks in (
            (1, 0.1, None),
            (1, 0.01, 65_536),
            (16, 0.1, None),
            (16, 0.01, None),
        ):
            code = ta.LDPC(RATE, blocks=span)
            scores = case.measure(named, code=code, bler=bler, blocks=blocks)
            yield f"{scores}\nConventional needs {scores['conventional'].snr_db:.2f} dB\n"


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    warnings.simplefilter("ignore")  # With a code, rotations may pass the safe angle.
    parts = {part.__name__: part for part in (designs, limits)}
    for name in sys.argv[1:] or parts:
        for line in parts[name]():
            print(line, flush=True)
