"""Run on release 0.4, in the folder that is to hold them, this stores a file of each format."""

import shutil
from pathlib import Path

import numpy as np

import torch_afdm as ta
from tests.release.files import DESIGN, SHAPING, SWEEP, TRAIN, run
from torch_afdm.evaluation import measure_links

# By the name of the output.
RESULTS = {
    "ber": f"ber {SWEEP} --designers conventional predictor predictor@ofdm --ibo-db 3 "
    "--oversampling 4",
    "ber-coded": f"ber {SWEEP} --designers ace predictor@offsets --code-rate 3/4 --max-blocks 20",
    "ber-estimated": "ber --ebno-db 8 --designers conventional otfs --estimate --max-blocks 20",
    "cfar": f"cfar {SWEEP} --n 32 --designers conventional --dopplers 0 1 --measured-pfa 0.01",
    "compare": "compare --blocks 200 --n 16 --designers conventional solver predictor --ibo-db 3 "
    "--oversampling 4 --lags 1:4 --ber 10",
    "power": "power --blocks 256 --n 32 --designers conventional predictor@offsets clip",
    "study-ber": f"ber {SWEEP} --designers conventional --ibo-db 0 3",
    "study-compare": "compare --blocks 50 --n 16 --designers solver --max-offset 0.1 0.2",
}
ON_AIR = "--output-oversampling 2 --window 2"
# Together they have each version that the release gave to a design or a recording.
DESIGNS = {
    "plain.npz": "",
    "guarded.npz": ON_AIR,
    "offsets.mat": "--max-offset 0.2",
    "pulse.npz": f"--roll-off 0.25 --max-offset 0.2 {ON_AIR}",
    "pulse.mat": f"--roll-off 0.25 {ON_AIR}",
    "selected.sigmf-meta": "--method gps",
    "offsets.sigmf-meta": f"--max-offset 0.2 {ON_AIR}",
    "pulse.sigmf-meta": f"--roll-off 0.25 {ON_AIR}",
    "carrier.sigmf": f"--method solver@single-carrier {ON_AIR}",
}
RUNS = {
    "single": f"{TRAIN} --data.targets single/targets.safetensors",
    "moves": f"{TRAIN} --data.targets moves/targets.safetensors --model.definition moves "
    "--max-offset 0.2",
    "shaping": SHAPING,
}
EXPORTS = {"theta.onnx": {}, "offsets.onnx": {"max_offset": 0.2}}
NET = """
import torch
class Net(torch.nn.Module):
    def forward(self, x):
        return {} * x.real.sign()
"""


def links():
    return {"AFDM": ta.Link(ta.AFDM(16)), "OTFS": ta.Link(ta.OTFS(16), ta.Constellation("bpsk"))}


if __name__ == "__main__":
    for name, line in RESULTS.items():
        run(f"{line} -o {name}")
    measure_links(links(), ebno_db=[4], max_blocks=50, output="links")
    for folder, angle in (("a", 0.0), ("b", 0.3)):
        Path(folder).mkdir()
        Path(folder, "mine.py").write_text(NET.format(angle))
    both = "--designers a/mine.py:Net b/mine.py:Net --n 16"
    run(f"ber {both} --snr-db 5 --max-blocks 9 -o a/one-stem")
    shutil.move("a/one-stem.json", ".")
    for folder in "ab":
        shutil.rmtree(folder)
    run("reproduce --quick -o paper")
    for name, line in RUNS.items():
        run(f"{line} -o {name}")
        shutil.rmtree(f"{name}/logs")
    # One figure stays, to stand beside the sweep that is resumed.
    for path in {*Path().rglob("*.png")} - {Path("links.png")}:
        path.unlink()
    np.save("symbols.npy", np.exp(0.5j * np.pi * (np.arange(128).reshape(2, 64) ** 3 % 11 + 0.5)))
    for name, flags in DESIGNS.items():
        run(f"{DESIGN} {flags} -o designs/{name}")
    for name, settings in EXPORTS.items():
        ta.export_onnx(ta.load_predictor(ta.Problem(ta.AFDM(16), **settings), steps=1), name)
