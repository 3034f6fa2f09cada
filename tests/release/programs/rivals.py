"""A user's program with rivals, frames and a user's own parts.

Run on release 0.4, it printed the JSON file beside it.
"""

import dataclasses
import json
import math
import tempfile
from pathlib import Path

import numpy as np
import torch

import torch_afdm as ta
from tests.release.programs.rotations import command, flat, seeded
from torch_afdm.evaluation import Scene, compare, measure_ber, measure_cfar, measure_power


def own_receiver(received, taps, noise_var, sender):
    gain, spread = sender.statistics(received)
    x = sender.select(slice(None)).trial_blocks(received)[: len(received)]
    assert sender.side_information is None and sender.transmitter is not None
    assert torch.equal(sender.chain.amplify(sender.send(x).clean), sender.send(x).samples)
    turned = dataclasses.replace(sender, side_information=torch.ones_like(x.real))
    assert torch.allclose(turned.demodulate(turned.modulate(x)), x)
    y, variance = ta.mmse_equalize(sender.modulator, received, taps, noise_var)
    y, variance = sender.frame.extract(y / gain), sender.frame.extract(variance)
    return sender.constellation.llr(y, variance + spread.variance + spread.angles.var())


def own_equalizer(afdm, received, taps, noise_var):
    """It counts on one noise variance for all, and on the batch's own axes."""
    assert received.ndim == 3
    return ta.mmse_equalize(afdm, received, taps, 2 * float(noise_var))


class OwnTransmitter(torch.nn.Module):
    def __init__(self, afdm):
        super().__init__()
        self.afdm = afdm

    def forward(self, x):
        s = self.afdm(x)
        return s / (1 + 0.1 * s.abs())


class OwnDesigner(OwnTransmitter):
    def forward(self, x):
        return 0.2 * x.real * (torch.arange(self.afdm.n) > 0)


def links(afdm, solver):
    qam, frame = ta.Constellation("16qam").double(), ta.Frame.of(33, range(0, 33, 4), [15])
    layer, found = ta.PerturbedAFDM(solver), []
    ends = [
        (layer, {}),
        (layer, {"equalizer": own_equalizer}),
        (layer, {"demapper": lambda y, variance: y.real / variance}),
        (layer, {"frame": frame}),
        (layer, {"frame": frame, "receiver": own_receiver}),
        (layer, {"frame": frame, "estimator": ta.PilotEstimator(2, 0.2)}),
        (layer, {"receiver": ta.EPReceiver(3)}),
        (layer, {"receiver": ta.ReplayReceiver(2)}),
        (ta.PerturbedAFDM(OwnDesigner(afdm)), {"frame": frame}),
        (ta.PerturbedAFDM(ta.GPS(afdm)), {}),
        (ta.PerturbedAFDM(ta.GPS(afdm)), {"receiver": ta.EPReceiver(2)}),
        (ta.ClipAndFilter(afdm), {}),
        (OwnTransmitter(afdm), {"receiver": ta.MMSEReceiver()}),
        (ta.OTFS(33, 3), {}),
    ]
    for transmitter, stages in ends:
        stages |= {"pa": ta.RappPA(5.0), "channel": ta.JakesChannel(), "oversampling": 2}
        link = ta.Link(transmitter, qam, **stages)
        bits = torch.randint(2, (2, 3, 4 * link.sender.frame.count), generator=seeded())
        found.append(link(bits, 18.0, seeded())[1, 2, :24].clamp(-30, 30))
    return found


@torch.no_grad()
def results(folder):
    afdm, pa = ta.AFDM(33, c1=2 / 33), ta.RappPA(3.0)
    bounds = ta.Frame.of(33, range(0, 33, 4)).bounds(math.pi / 16)
    problem = ta.Problem(afdm, bounds, 0.3, dopplers=[-0.5, 1], lag_weights=torch.arange(32.0))
    solver = ta.NMLSSPG(problem, 3)
    found = {"links": links(afdm, solver)}

    designers = {
        "plain": None,
        "solver": solver,
        "layer": ta.PerturbedAFDM(ta.NMLSSPG(problem.replace(afdm=ta.AFDM(33, 0, 0)), 2)),
        "bare": ta.PerturbedAFDM(None),
        "own": OwnTransmitter(afdm),
        "gps": ta.GPS(afdm, 3, problem=problem),
    }
    scene = Scene([4, 15.5], dopplers=[0, 1], pfa=1e-3, training=4, detector="os")
    qam, few = ta.Constellation("16qam"), {"max_blocks": 200, "seed": 3, "pa": pa}
    sweeps = (
        measure_ber(afdm, designers, [12], constellation=qam, **few),
        measure_ber(afdm, designers, ebno_db=[6], receivers={"ep": ta.EPReceiver(2)}, **few),
        measure_cfar(afdm, designers, [2], scene=scene, oversampling=2, **few),
    )
    found["counts"] = [[p.events for p in sweep.points] for sweep in sweeps]
    del designers["own"]  # Its power differs from its symbols'.
    scores = compare(problem, designers, blocks=300, seed=2, reference="solver").values()
    found["scores"] = [
        [s.objective, s.papr_db, s.papr_stream_db, s.zone_db, s.agreement or 0] for s in scores
    ]
    powers = measure_power(afdm, designers, ta.RappPA(), aclr_db=35.0, blocks=256).values()
    found["powers"] = [[s.backoff_db, s.gain_db, s.evm, s.sidelobes_db, s.snr_db] for s in powers]

    np.save(folder / "x.npy", ta.Constellation().sample(4, 32, generator=seeded()).numpy())
    line = f"design {folder}/x.npy -o {folder}/y.npz --n 32 --output-oversampling 2 --prefix 3"
    command(f"{line} --method predictor:3+solver:1 --precision double")
    with np.load(folder / "y.npz") as design:
        found["design"] = [design[name][0, :16] for name in ("theta", "signal")]
    line = "ber --n 48 --designers clip:3 solver:2@ocdm --receivers mmse --channel eva --snr-db 8"
    points = json.loads(command(f"{line} --max-blocks 50 --json -o {folder}/ber"))["points"]
    found["ber"] = [[p["events"] for p in points]]
    return {name: [flat(part) for part in parts] for name, parts in found.items()}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        lines = (f' "{k}": {json.dumps(v)}' for k, v in results(Path(scratch)).items())
        print("{\n" + ",\n".join(lines) + "\n}")
