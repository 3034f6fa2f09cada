"""Every kind of recipe, through Lightning's Trainer on the simulated GPU."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import torch_afdm as ta
from tests import remote
from tests.blocks import gaussian, qpsk
from torch_afdm.storage.shipped import ROOT
from torch_afdm.training.module import DesignerTraining

pytestmark = pytest.mark.slow

SMALL = (
    "--trainer.max_steps 4 --trainer.val_check_interval 4 --data.validation_batches 1 "
    "--data.coverage.n 16 --data.batch_symbols 64 --data.teacher_iterations 2 --save_every 2"
)
IRREGULAR = "--data.paper_share 0 --data.irregular_share 1"
ONE_PROBLEM = "single --data.coverage.papr_weight 1"
RECIPES = {path.stem: path.stem for path in (ROOT / "train").glob("*.yaml")}
RECIPES |= {name: f"{name} {IRREGULAR}" for name in RECIPES if name.startswith(("any", "offsets"))}
# Adam's first steps are a gradient's sign. Through many moves of rotations, or an amplifier's
# distortion, rounding flips a few.
RECIPES |= {
    name: f"{line} --trainer.precision 64-true"
    for name, line in RECIPES.items()
    if (name.startswith("proximal") and "offsets" not in name)
    or name in ("any_depth_distortion", "proximal_offsets_predistorted")
}
RECIPES |= {
    "imitation": f'{ONE_PROBLEM} --model.stages [{{"imitation":1}}] --model.warm_share 1',
    "cached targets": f'{ONE_PROBLEM} --model.stages [{{"imitation":1}}] --data.targets t '
    "--data.target_blocks 8",
    "cached trains": f'{ONE_PROBLEM} --model.stages [{{"imitation":1}}] --data.targets t '
    "--data.target_blocks 9 --data.coverage.train_blocks 2",
    "bits of trains": f'{ONE_PROBLEM} --model.stages [{{"bits":1}}] --model.receiver mmse '
    "--data.coverage.train_blocks 2 --data.symbols x.npy",
    "own symbols": f"{ONE_PROBLEM} --data.symbols x.npy --trainer.precision 64-true",
    "measured amplifier": "distortion --data.pa_input c.npz --data.coverage.ibo_db 12",
    "frame and EP": 'single --model.stages [{"bits":1}] --model.receiver ep --data.pilots [0,8]',
    "all parts": "shaping --model.learn [constellation,designer,demapper]",
    "demapper": "shaping --model.learn [demapper] --model.receiver informed",
    "trained receiver": "shaping --constellation qpsk --model.learn [designer] "
    '--model.stages [{"bits":1}] --model.receiver receiver.safetensors',
    "through the designer": "shaping --model.through_designer true --max-offset 0.15",
}


def learned(folder):
    """Return all that a run has learned, as numbers."""
    files = [Path(folder, f"{name}.safetensors") for name in ("predictor", "receiver")]
    found = {path.name: load_file(path) for path in files if path.exists()}
    if (points := Path(folder, "constellation.csv")).exists():
        found["points"] = np.loadtxt(points, delimiter=",", skiprows=1)
    return found


def write_inputs():
    from torch_afdm.link.receivers.learned import LearnedReceiver, save_receiver

    np.save("x.npy", qpsk(20, 16))
    np.savez("c.npz", x=(u := gaussian(2000)), y=ta.RappPA(9.0)(u))
    save_receiver(LearnedReceiver(ta.Constellation(), False, 0.2), "receiver.safetensors")


@pytest.mark.parametrize("name", sorted(RECIPES))
def test_a_run_that_fails_and_resumes_there_ends_as_one_on_the_cpu(name, cli, monkeypatch):
    write_inputs()
    recipe, _, flags = RECIPES[name].partition(" ")
    line = f"train {recipe} {SMALL} {flags}"
    here = cli(f"{line} -o here --trainer.accelerator cpu").out
    steps, step = [], DesignerTraining.training_step

    def failing_once(self, batch, index):
        steps.append((self.global_step, batch.symbols.device, next(self.parameters()).device))
        if len(steps) == 3:
            raise FloatingPointError("a fault")
        return step(self, batch, index)

    monkeypatch.setattr(DesignerTraining, "training_step", failing_once)
    remote.use_as_cuda(monkeypatch)
    with remote.RemoteDevice():
        assert (
            "a fault" in cli(f"{line} -o there --trainer.accelerator cuda", 2, traceback=True).err
        )
        there = cli(f"{line} -o there --trainer.accelerator cuda").out
    assert steps == [(k, remote.DEVICE, remote.DEVICE) for k in (0, 1, 2, 2, 3)]
    assert learned("here")
    torch.testing.assert_close(learned("there"), learned("here"), atol=2e-3, rtol=0)
    ours, theirs = (json.loads(out.partition("blocks: ")[2][:6]) for out in (here, there))
    assert theirs == pytest.approx(ours, abs=2e-3)
