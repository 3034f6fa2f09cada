"""A user's program with offsets, streams and a code.

Run on release 0.4, it printed the JSON file beside it.
"""

import json
import tempfile
from pathlib import Path

import numpy as np
import torch

import torch_afdm as ta
from tests.release.programs.rotations import command, flat, seeded
from torch_afdm.evaluation import compare, load_results, measure_ber, measure_cfar, measure_power

RUN = Path(__file__).parents[2] / "stored" / "release-3" / "shaping"


def own_receiver(received, taps, noise_var, sender):
    gain, (angles, variance) = sender.statistics(received)
    assert sender.side_information is None and sender.transmission is None
    y, error = ta.mmse_equalize(sender.modulator, received, taps, noise_var)
    return sender.constellation.llr(y / gain, error + variance + angles.square().mean())


def designs(afdm, x):
    offsets = ta.Problem(afdm, papr_weight=0.7, max_offset=0.2)
    d = ta.NMLSSPG(offsets, 3)(x)
    s = ta.PerturbedAFDM(ta.load_predictor(offsets, steps=3), detach=True)(x)
    stream = ta.to_stream(afdm, s, prefix=8, oversampling=4, window=4)
    return [
        d[0],
        offsets(x, d),
        offsets.project(3 * d, x)[1],
        offsets.gradients(x, d, mu=3.0)[0, :8],
        s[0],
        stream[:32],
        ta.stream_aclr_db(afdm, stream, 4, occupancy=0.8),
        ta.ActiveConstellationExtension(afdm, level_db=3.0, passes=4)(x)[0],
    ]


def links(afdm):
    rotating, moving = (
        ta.PerturbedAFDM(ta.NMLSSPG(ta.Problem(afdm, **settings), 3))
        for settings in ({}, {"max_offset": 0.2})
    )
    learned = ta.load_receiver(RUN / "receiver.safetensors")
    ends = [
        (moving, {}),
        (moving, {"receiver": ta.EPReceiver(3)}),
        (moving, {"receiver": ta.ReplayReceiver(2)}),
        (moving, {"receiver": ta.MMSEReceiver(demapper=lambda y, v: ta.Constellation().llr(y, v))}),
        (rotating, {"receiver": ta.InformedReceiver()}),
        (rotating, {"receiver": own_receiver}),
        (rotating, {"receiver": learned, "constellation": learned.constellation}),
    ]
    bits, found = torch.randint(2, (3, 2 * afdm.n), generator=seeded()), []
    for transmitter, stages in ends:
        link = ta.Link(transmitter, pa=ta.RappPA(5.0), channel=ta.JakesChannel(), **stages)
        found.append(link.double()(bits, 10.0, seeded())[1, :24].clamp(-30, 30))
    return found


@torch.no_grad()
def results(folder):
    afdm = ta.AFDM(30, c1=2 / 30)
    x = ta.Constellation().double().sample(4, 30, generator=seeded())
    found = {"designs": designs(afdm, x), "links": links(afdm)}

    problem = ta.Problem(afdm, max_offset=0.15)
    designers = {"plain": None, "offsets": ta.NMLSSPG(problem, 2), "carrier": ta.SingleCarrier(30)}
    code, few = ta.LDPC(0.6, blocks=2, iterations=10), {"max_blocks": 200, "seed": 3}
    sweeps = (
        measure_ber(afdm, designers, ebno_db=[6], code=code, output=folder / "coded", **few),
        measure_cfar(afdm, designers, [2], measured_pfa=[0.01, 0.05], **few),
    )
    found["counts"] = [[p.events for p in sweep.points] for sweep in sweeps]
    coded = load_results(folder / "coded")
    assert coded.curve("plain", "bler") and "tabular" in coded.latex() and coded.figure("bler").axes
    scores = compare(problem, designers, blocks=300, seed=2).values()
    found["scores"] = [[s.objective, s.papr_db, s.sidelobes_db] for s in scores]
    powers = measure_power(afdm, designers, ta.RappPA(), aclr_db=35.0, blocks=256).values()
    found["powers"] = [[s.backoff_db, s.gain_db, s.sidelobes_db, s.snr_db] for s in powers]

    np.save(folder / "x.npy", x.numpy())
    line = f"design {folder}/x.npy -o {folder}/y.npz --n 30 --output-oversampling 2 --window 2"
    command(f"{line} --method predictor:3@offsets:0.1 --precision double")
    with np.load(folder / "y.npz") as design:
        found["design"] = [design[name][0, :16] for name in ("offsets", "signal")]
    line = "ber --n 32 --designers ace:3 solver:2@offsets --code-rate 2/3 --snr-db 8"
    points = json.loads(command(f"{line} --max-blocks 50 --json -o {folder}/ber"))["points"]
    found["ber"] = [[p["events"] for p in points]]
    assert "bler" in command(f"show {folder}/ber.json")
    return {name: [flat(part) for part in parts] for name, parts in found.items()}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        lines = (f' "{k}": {json.dumps(v)}' for k, v in results(Path(scratch)).items())
        print("{\n" + ",\n".join(lines) + "\n}")
