"""Run on the third release, this stores sweeps that later corrections touch, and identities."""

import importlib
import json
import sys
import warnings
from pathlib import Path

import torch

import torch_afdm as ta
from tests.parts import InPieces, Loud, RandomSigns, own_equalizer
from torch_afdm.evaluation import compare, measure_ber, measure_cfar

AFDM, COMB = ta.AFDM(32), ta.Frame.of(32, range(0, 32, 4))
FEW = {"max_blocks": 40}


def _solver(theta_safe=0.3):
    return {"it": ta.NMLSSPG(ta.Problem(AFDM, theta_safe, 0.0), 3)}


def _pieces(output):
    designers = {"it": InPieces(ta.PerturbedAFDM(RandomSigns(), AFDM))}
    return measure_ber(AFDM, designers, [40], channel=None, output=output, **FEW)


def _equalizer(output):
    receivers = {"own": ta.MMSEReceiver(own_equalizer)}
    return measure_ber(
        AFDM, {"it": None}, [9], frame=COMB, receivers=receivers, output=output, **FEW
    )


def _energy(output, **others):
    designers = {"it": Loud(AFDM, 2.0), **others}
    return measure_ber(AFDM, designers, ebno_db=[4], channel=None, output=output, **FEW)


SWEEPS = {
    "pilots": lambda output: measure_cfar(AFDM, _solver(), [3], frame=COMB, output=output, **FEW),
    "spared": lambda output: measure_cfar(
        AFDM, _solver(COMB.bounds(0.3)), [3], frame=COMB, output=output, **FEW
    ),
    "pieces": _pieces,
    "equalizer": _equalizer,
    "energy": lambda output: _energy(output, plain=None),
    "loud": _energy,
}


def parts(unrolled="unrolled"):
    """Return one of each part that a stored result may describe."""
    problem, frame = ta.Problem(AFDM), ta.Frame.of(32, [3])
    fitted = ta.MemoryPolynomialPA(torch.tensor([[1, 0.25j], [0, 0]]), 4.0)
    fitted.delay, fitted.latency, fitted.bandwidth = 0.0, 0.25, 0.5
    return {
        "afdm": AFDM,
        "otfs": ta.OTFS(32),
        "carrier": ta.SingleCarrier(32),
        "clip": ta.ClipAndFilter(AFDM),
        "ace": ta.ActiveConstellationExtension(AFDM, ta.Constellation("bpsk"), frame=frame),
        "learned points": ta.Constellation("bpsk", learnable=True),
        "solver": ta.NMLSSPG(problem.replace(max_offset=0.25, lag_weights=torch.ones(31))),
        "amplified": ta.NMLSSPG(
            problem.replace(pa=fitted, oversampling=2, distortion_weight=0.5, equalized=True)
        ),
        "predictor": ta.load_predictor(problem, unrolled),
        "detached": ta.PerturbedAFDM(ta.GPS(AFDM, problem=problem), detach=True),
        "warm": ta.PerturbedAFDM(ta.WarmStart(ta.PerSlot(AFDM), ta.NMLSSPG(problem))),
        "rapp": ta.RappPA(2.0),
        "polynomial": ta.MemoryPolynomialPA(torch.tensor([[1, 0.25j]]), 4.0),
        "channel": ta.JakesChannel(delays=[0, 3], powers_db=(0, -3)),
        "frame": frame,
        "mmse": ta.MMSEReceiver(),
        "informed": ta.InformedReceiver(),
        "ep": ta.EPReceiver(),
        "replay": ta.ReplayReceiver(),
        "estimator": ta.PilotEstimator(1, 0.25),
    }


if __name__ == "__main__":
    describe = importlib.import_module("torch_afdm.fingerprints").describe
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[1])
    for name, run in SWEEPS.items():
        run(folder / f"{name}-{{id}}")
    compare(ta.Problem(AFDM), _solver(), frame=COMB, blocks=4, output=folder / "compare")
    identities = {name: describe(part) for name, part in parts().items()}
    (folder / "identities.json").write_text(json.dumps(identities, indent=1) + "\n")
    for path in (*folder.glob("*.csv"), *folder.glob("*.png")):
        path.unlink()
