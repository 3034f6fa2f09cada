import json
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_afdm as ta
from tests.blocks import problem, qpsk
from torch_afdm.training.resume import SafeCheckpointIO

pytestmark = pytest.mark.slow

SMALL = "train single --data.coverage.n 32 --data.batch_symbols 512 --data.validation_batches 2"
OWN = """
import os, torch
class Network(torch.nn.Module):
    def __init__(self, n, fail_at=None):
        super().__init__()
        self.layers = torch.nn.Sequential(torch.nn.Dropout(0.1), torch.nn.Linear(n, n))
        self.fail_at, self.calls = fail_at, 0
    def forward(self, x):
        self.calls += self.training
        if self.training:
            with open(f"seen-{os.environ.get('LOCAL_RANK', 0)}", "a") as log:
                print(x.real.sign().flatten()[:40].tolist(), file=log)
        theta = self.layers(x.real)
        return theta + (0 * theta).sqrt() if self.calls == self.fail_at else theta
"""


def define(folder, **arguments):
    (folder / "own_designer.py").write_text(OWN)
    definition = {"class_path": "own_designer.Network", "init_args": {"n": 32, **arguments}}
    (folder / "own.yaml").write_text(json.dumps(definition))
    return "--model.definition own.yaml"


def test_training_learns_logs_and_serves_every_command(cli):
    cli(f"{SMALL} --trainer.max_steps 60 --model.warm_share 0.3 -o run")
    task, x = problem(32), qpsk(500, 32)
    trained = ta.load_predictor(task, "run/predictor.safetensors")
    assert task(x, trained(x)).mean() < task(x, ta.UnrolledPredictor(task)(x)).mean()
    tags = EventAccumulator("run/logs").Reload().Tags()
    assert {"train/objective", "val/objective", "val/solver"} <= set(tags["scalars"])
    assert set(tags["images"]) == {"val/ccdf", "val/constellation"}
    np.save("x.npy", x)
    using = "--n 32 --checkpoint run/predictor.safetensors"
    cli(f"design x.npy -o out.npz {using}")
    np.testing.assert_allclose(np.load("out.npz")["theta"], trained(x).detach(), atol=1e-3)
    for command in ("compare --blocks 50", "ber --max-blocks 20", "cfar --max-blocks 20"):
        assert "predictor" in cli(f"{command} {using}").out


@pytest.mark.parametrize("loss", ["imitation", "bits"])
def test_each_loss_alone_improves_on_a_poor_start(cli, loss):
    task, x = problem(32, papr_weight=0.0), qpsk(300, 32)
    poor = ta.UnrolledPredictor(task)
    poor.output.data[:, 0, -1] += 2
    ta.save_predictor(poor, "poor")
    stages = f"--model.stages [{{{json.dumps(loss)}:1}}] --model.start_from poor --model.snr_db 10"
    cli(f"{SMALL} --trainer.max_steps 40 --data.coverage.papr_weight 0 {stages} -o run")
    trained = ta.load_predictor(task, "run/predictor.safetensors")
    assert "train/objective" not in EventAccumulator("run/logs").Reload().Tags()["scalars"]

    def measure(designer):
        if loss == "imitation":
            return (designer(x) - ta.NMLSSPG(task)(x)).square().mean()
        return ta.evm_db(ta.RappPA(), task.afdm(x, designer(x)), task.afdm(x), 1).mean()

    assert measure(trained) < measure(poor)


def test_stages_with_cached_targets_and_own_symbols(cli):
    np.save("x.npy", qpsk(40, 32))
    stages = '--model.stages [{"imitation":1},{"objective":1,"bits":0.1}]'
    line = f"{SMALL} --trainer.max_steps 20 {stages} --data.symbols x.npy --data.targets t"
    assert "papr_weight vary" in cli(line, 2).err
    cli(f"{line} --data.coverage.papr_weight 1 --trainer.precision 64-true -o run")
    assert load_file("t")["theta"].shape == (36, 32)
    log = EventAccumulator("run/logs").Reload()
    assert [
        [event.step for event in log.Scalars(f"train/{name}")] for name in ("imitation", "bits")
    ] == [[9], [19]]
    assert "another problem" in cli(f"{line} --data.coverage.papr_weight 0 -o other", 2).err


def test_own_designer_trains_and_is_compared_within_the_bounds(cli, tmp_path):
    cli(f"{SMALL} {define(tmp_path)} --trainer.max_steps 5 -o run")
    line = "compare --n 32 --blocks 50 --json --checkpoint run/predictor.safetensors"
    assert "--model" in cli(line, 2).err
    result = cli(f"{line} --model own.yaml")
    assert "predictor" in [row["designer"] for row in json.loads(result.out)["designers"]]
    assert "bounds" not in result.err


def test_a_killed_run_ends_where_an_unbroken_one_does(cli, spawn, tmp_path):
    line = f"{SMALL} {define(tmp_path)} --trainer.max_steps 400 --save_every 7"
    victim = spawn("-m", "torch_afdm", *line.split(), "-o", "broken")
    while victim.poll() is None and not Path("broken/resume.safetensors").exists():
        time.sleep(0.01)
    victim.kill()
    victim.communicate()
    assert not Path("broken/predictor.safetensors").exists()
    Path("seen-0").unlink()
    cli(f"{line} -o broken")
    assert 0 < len(Path("seen-0").read_text().splitlines()) < 400
    cli(f"{line} -o whole")
    weights = [load_file(f"{run}/predictor.safetensors") for run in ("broken", "whole")]
    torch.testing.assert_close(*weights, atol=0, rtol=0)
    assert "model.learning_rate" in cli(f"{line} -o whole --model.learning_rate 1", 2).err


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_state_still_resumes(cli, version):
    Path("run").mkdir()
    shutil.copy(
        Path(__file__).parents[1] / "stored" / f"resume-{version}.safetensors",
        "run/resume.safetensors",
    )
    assert ("cannot be checked" in cli(f"{SMALL} --trainer.max_steps 4 -o run").err) == (
        version == 1
    )
    cli(f"{SMALL} --trainer.max_steps 4 -o whole")
    weights = [load_file(f"{run}/predictor.safetensors") for run in ("run", "whole")]
    torch.testing.assert_close(*weights, atol=2e-3, rtol=0)


def test_nan_stops_the_run_and_leaves_the_last_good_checkpoint(cli, tmp_path):
    error = cli(f"{SMALL} {define(tmp_path, fail_at=8)} --save_every 5 -o run", 2).err
    assert "stopped at step 7" in error
    assert "NaN" in error
    assert "the last good checkpoint is run/last.safetensors" in error
    assert all(weights.isfinite().all() for weights in load_file("run/last.safetensors").values())
    assert not Path("run/predictor.safetensors").exists()


def test_two_processes_train_on_different_data(python, tmp_path):
    line = f"-m torch_afdm {SMALL} {define(tmp_path)} --trainer.max_steps 6 -o run"
    result = python(
        *line.split(), "--trainer.devices=2", "--trainer.accelerator=cpu", "--trainer.strategy=ddp"
    )
    first, second = (set((tmp_path / f"seen-{rank}").read_text().splitlines()) for rank in (0, 1))
    assert len(first) == len(second) == 6
    assert not first & second
    assert result.out.count("Wrote run/predictor.safetensors") == 1


@pytest.mark.parametrize(
    "recipe",
    [
        "unrolled",
        "oversampled",
        "distortion",
        "direct",
        "any_depth",
        "any_depth_oversampled",
        "any_depth_distortion",
        "offsets_doppler",
        "offsets_distortion",
        "proximal",
        "proximal_offsets_oversampled",
    ],
)
def test_shipped_recipes_run(cli, recipe):
    assert "Wrote" in cli(f"train {recipe} --trainer.max_steps 4 --data.validation_batches 1").out


def test_a_predictor_for_any_depth_learns_and_loads_at_any(cli):
    flags = '--model.definition any_depth --model.stages [{"log_objective":1}]'
    cli(f"{SMALL} {flags} --trainer.max_steps 60 -o run")
    task, x = problem(32), qpsk(500, 32)
    for steps in (3, 20):
        trained = ta.load_predictor(task, "run/predictor.safetensors", steps=steps)
        assert task(x, trained(x)).mean() < task(x, ta.UnrolledPredictor(task, steps)(x)).mean()


def test_the_seed_changes_the_run_but_not_its_validation(cli):
    said = [
        cli(f"{SMALL} --trainer.max_steps 3 --seed_everything {seed} -o run{index}").out
        for index, seed in enumerate([0, 1, 1])
    ]
    first, second, third = (load_file(f"run{k}/predictor.safetensors") for k in range(3))
    torch.testing.assert_close(second, third, atol=0, rtol=0)
    assert (first["hidden"] - second["hidden"]).abs().mean() > 0.1
    assert len({text.split("solver's")[1].split()[0] for text in said}) == 1


def test_a_run_knows_its_files_by_content_and_its_designer_by_its_code(cli, tmp_path, monkeypatch):
    np.save("x.npy", qpsk(40, 32))
    line = f"{SMALL} {define(tmp_path)} --trainer.max_steps 2 -o run --data.symbols"
    cli(f"{line} x.npy")
    shutil.copy("x.npy", "moved.npy")
    cli(f"{line} moved.npy")
    np.save("x.npy", qpsk(40, 32, seed=1))
    assert "(data.symbols" in cli(f"{line} x.npy", 2).err
    edited = "own_designer.Network.forward"
    monkeypatch.setattr(edited, lambda self, x: self.layers(x.imag))
    assert "(the designer's code)" in cli(f"{line} moved.npy", 2).err


@pytest.mark.parametrize(("stop", "devices"), [(signal.SIGTERM, 1), (signal.SIGINT, 2)])
def test_a_signal_saves_the_step_and_says_how_to_resume(stop, devices, cli, spawn, tmp_path):
    line = f"{SMALL} {define(tmp_path)} --trainer.max_steps 300 --save_every 1000"
    shared = ["--trainer.devices=2", "--trainer.strategy=ddp"] * (devices > 1)
    victim = spawn("-m", "torch_afdm", *line.split(), *shared, "-o", "broken")
    while victim.poll() is None and not Path("seen-0").exists():
        time.sleep(0.01)
    victim.send_signal(signal.SIGSTOP)
    assert "another run is writing" in cli(f"{line} -o broken", 2).err
    victim.send_signal(stop)
    victim.send_signal(signal.SIGCONT)
    [said] = victim.communicate(timeout=120)[1].splitlines()
    assert (victim.returncode, said.endswith("again to resume")) == (128 + stop, True)
    assert {"last.safetensors", "resume.safetensors"} <= {p.name for p in Path("broken").iterdir()}
    if devices == 1:
        for run in ("broken", "whole"):
            cli(f"{line} -o {run}")
        weights = [load_file(f"{run}/predictor.safetensors") for run in ("broken", "whole")]
        torch.testing.assert_close(*weights, atol=0, rtol=0)


def test_our_warnings_pass_the_filter_of_lightnings(cli):
    line = "train single --trainer.max_steps 1 --data.batch_symbols 64 --data.validation_batches 1"
    assert "safe angle of 16qam" in cli(f"{line} --data.constellations [16qam]").err


SCALED = """
import torch
from lightning.pytorch.plugins import MixedPrecision
class Scaled(MixedPrecision):
    def __init__(self):
        scaler = torch.amp.GradScaler("cpu", init_scale=2.0**24, backoff_factor=2.0**-4)
        super().__init__("16-mixed", "cpu", scaler)
"""


def test_a_gradient_scaler_may_overflow_but_a_nan_still_stops_the_run(cli, tmp_path, monkeypatch):
    """Lightning gives 16-mixed its scaler on a GPU alone, so a plugin brings one."""
    (tmp_path / "scaled.py").write_text(SCALED)
    monkeypatch.syspath_prepend(tmp_path)
    line = f"{SMALL} {define(tmp_path)} --trainer.max_steps 12 --trainer.plugins scaled.Scaled"
    assert "warning" not in cli(f"{line} -o run").err
    state = SafeCheckpointIO().load_checkpoint("run/resume.safetensors")
    assert 1 < state["Scaled"]["scale"] < 2**24
    [adam] = state["optimizer_states"]
    assert 0 < adam["state"][0]["step"] < 12
    broken = OWN.replace("self.calls == self.fail_at", "self.training")
    (tmp_path / "broken.py").write_text(broken.replace("(self, n,", "(self, n=32,"))
    said = cli(f"{line} --model.definition broken.py:Network -o broken", 2).err
    assert "NaN or infinite gradient" in said
