"""Learning a constellation and a demapper, and what a run says of itself."""

import json
import math
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_afdm as ta
from tests.blocks import problem, seeded
from torch_afdm.link.receivers.learned import RECEIVER, LearnedReceiver, save_receiver
from torch_afdm.training.module import DesignerTraining

pytestmark = pytest.mark.slow

SMALL = "--data.coverage.n 32 --data.batch_symbols 512 --data.validation_batches 1"
SHAPING = f"train shaping {SMALL}"
ALL = "--model.learn [constellation,designer,demapper]"
OWN = """
import torch
class Descent(torch.nn.Module):
    def __init__(self, problem):
        super().__init__()
        self.problem, self.size = problem, torch.nn.Parameter(torch.tensor(0.05))
    def forward(self, x):
        theta = torch.zeros_like(x.real, requires_grad=True)
        [slope] = torch.autograd.grad(self.problem(x, theta).sum(), theta, create_graph=True)
        return -self.size * slope
class Enabling(Descent):
    @torch.enable_grad()
    def forward(self, x):
        return super().forward(x)
class Broken(Descent):
    def forward(self, x):
        assert not self.training
        return self.size * x.real / 0
"""


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr("torch_afdm.link.sender._TRIAL_SYMBOLS", 1024)
    monkeypatch.setattr("torch_afdm.training.module.TensorBoardLogger", type(None))  # No pictures.


def points_of(run):
    return ta.Constellation(
        np.loadtxt(f"{run}/constellation.csv", delimiter=",", skiprows=1) @ [1, 1j]
    )


def rows_of(said):
    rows = re.findall(r"^(untrained|trained|solver|shipped)\b.*?  +([\d. ]+)$", said, re.M)
    return {name: [*map(float, values.split())] for name, values in rows}


@torch.no_grad()
def entropy(designer, points, receiver=None, snr_db=16.0, **link):
    bits = torch.randint(2, (400, 4 * designer.problem.n), generator=seeded(8))
    link = {"channel": ta.JakesChannel(), "receiver": receiver or ta.MMSEReceiver()} | link
    llr = ta.Link(ta.PerturbedAFDM(designer), points, **link)(bits, snr_db, seeded(9))
    return torch.nn.functional.binary_cross_entropy_with_logits(llr, bits.float()) / math.log(2)


@pytest.mark.filterwarnings("ignore:theta_safe is")
@pytest.mark.parametrize(
    ("flags", "steps"), [("", 8), ("--model.through_designer true --seed_everything 1", 32)]
)
def test_learned_points_carry_more_than_qam(cli, flags, steps):
    flags += f" --model.definition predictor:{steps} --data.coverage.n 35 --data.c1 {2 / 35}"
    said = cli(f"{SHAPING} --trainer.max_steps 30 --data.batch_symbols 2048 {flags} -o run").out
    predictor = ta.load_predictor(ta.Problem(ta.AFDM(35, 2 / 35), math.pi / 12), steps=steps)
    assert (
        entropy(predictor, points_of("run")) < entropy(predictor, ta.Constellation("16qam")) - 0.012
    )
    rows = rows_of(said)
    assert rows["untrained"] == rows["shipped"]
    assert rows["trained"][1] < rows["untrained"][1]
    assert said.endswith("Wrote run/constellation.csv, run/constellation.png\n")
    assert not list(Path("run").glob("[pl]*.safetensors"))


@pytest.mark.filterwarnings("ignore:theta_safe is")
def test_all_three_parts_learn_and_serve_ber(cli):
    link = "--model.channel awgn --data.coverage.ibo_db 4 --data.pilots [3]"
    cli(f"{SHAPING} {ALL} {link} --trainer.max_steps 30 -o run")
    frame, points = ta.Frame.of(32, [3]), points_of("run")
    task = problem(32, theta_safe=frame.bounds(math.pi / 12))
    designer, receiver = (
        ta.load_predictor(task, "run/predictor.safetensors"),
        ta.load_receiver("run/receiver.safetensors"),
    )
    assert not torch.equal(designer.output, ta.load_predictor(task).output)
    assert receiver.network[-1].weight.any()
    stages = {"pa": ta.RappPA(4.0), "channel": None}
    before = entropy(ta.load_predictor(task), ta.Constellation("16qam"), **stages)
    assert entropy(designer, points, receiver, **stages) < 0.9 * before
    line = "ber --n 32 --theta-safe pi/12 --papr-weight 0.5 --ibo-db 4 --channel awgn --snr-db 16"
    line += " --max-blocks 99 --designers run/predictor.safetensors --json"
    line += " --receivers mmse run/receiver.safetensors --constellation"
    mmse, learned = json.loads(cli(f"{line} run/constellation.csv").out)["points"]
    assert 0 < learned["rate"] < 1.3 * mmse["rate"] < 0.15
    assert "trained for other points than 16qam" in cli(f"{line} 16qam", 2).err


def test_the_link_is_the_one_that_the_recipe_names(cli, monkeypatch):
    links, forward = [], ta.Link.forward
    monkeypatch.setattr(ta.Link, "forward", lambda *a: links.append(a[0]) or forward(*a))
    line = f"{SHAPING} --trainer.max_steps 1 --overwrite true"
    cli(line)
    assert {(one.pa, one.channel, type(one.receiver)) for one in links} == {
        (None, ta.JakesChannel(), ta.MMSEReceiver)
    }
    links.clear()
    Path("mine.yaml").write_text(
        "model: {receiver: ep, channel: {name: tdl-a, delay_spread_ns: 300, speed_kmh: 50}}\n"
        "data: {coverage: {ibo_db: 7}}"
    )
    cli(f"{line} --config mine.yaml")
    channel = ta.JakesChannel.profile("tdl-a", 32, 300 * 1e-9, speed_kmh=50)
    assert {(one.pa.ibo_db, one.channel, type(one.receiver)) for one in links} == {
        (7.0, channel, ta.EPReceiver)
    }


def test_a_designers_side_information_reaches_the_receiver(cli):
    rows = rows_of(cli(f"{SHAPING} --trainer.max_steps 1 --model.definition torch_afdm.GPS").out)
    assert rows["untrained"][1] < rows["solver"][1]  # Its rotations reach pi.


def test_a_stopped_run_ends_where_an_unbroken_one_does(cli, monkeypatch):
    line = f"{SHAPING} {ALL} --trainer.max_steps 5 --save_every 2"
    whole, step = cli(f"{line} -o whole").out, DesignerTraining.training_step

    def stopped(self, *arguments):
        if self.global_step == 3:
            raise FloatingPointError
        return step(self, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(DesignerTraining, "training_step", stopped)
        cli(f"{line} -o broken", 2, traceback=True)
    assert "a linear amplifier" in cli(f"{line} -o broken --data.coverage.ibo_db 0", 2).err
    resumed = cli(f"{line} -o broken").out
    assert "Step 1 " in whole
    assert "Step 1 " not in resumed
    assert rows_of(resumed) == rows_of(whole)
    assert torch.equal(points_of("broken").points, points_of("whole").points)
    for name in ("predictor", "receiver"):
        weights = [load_file(f"{run}/{name}.safetensors") for run in ("broken", "whole")]
        torch.testing.assert_close(*weights, atol=0, rtol=0)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ('--model.stages [{"objective":1}]', "--model.stages must each have a weight for bits"),
        ("--model.learn [demapper] --model.receiver ep", "--model.receiver must be mmse"),
        ("--model.receiver replay --data.batch_symbols 32", "passes a gradient"),
        ("--data.constellations [qpsk,8psk]", "--data.constellations must name a single"),
        ("--data.coverage.distortion_weight 1", "--data.coverage.ibo_db"),
        ("--data.targets t --data.target_blocks 2", "targets cannot be cached"),
        ('--model.channel {"nmae":"eva"}', "nmae"),
        ("--model.definition predictor:65", "steps must be between 1 and 64"),
    ],
)
def test_what_cannot_be_learned_is_refused(cli, flags, cause):
    assert cause in cli(f"{SHAPING} --trainer.max_steps 2 {flags}", 2).err
    assert not Path("runs/shaping/constellation.csv").exists()


def test_a_file_of_points_serves_every_command(cli):
    points = (2 + torch.arange(8) % 2) * torch.exp(
        2j * math.pi * torch.randperm(8, generator=seeded()) / 8
    )
    own = ta.Constellation(points)
    np.savetxt("p.csv", torch.view_as_real(points), delimiter=",", header="I,Q", comments="")
    common = "--n 16 --constellation p.csv --theta-safe safe/4 --json --designers"
    [point] = json.loads(cli(f"ber {common} conventional --snr-db 9 --max-blocks 99").out)["points"]
    expected = ta.evaluation.measure_ber(
        ta.AFDM(16), {"it": None}, [9], constellation=own, max_blocks=99
    )
    assert point["events"] == expected.points[0].events
    found = json.loads(cli(f"compare {common} solver --blocks 9").out)["settings"]
    assert found["theta_safe"] == pytest.approx(own.safe_angle / 4)
    cli(f"cfar {common} solver --snr-db 0 --max-blocks 9 --delays 2 9 --training 2 --guard 0")
    power = cli(f"power {common} conventional --blocks 128 --aclr-db 30")
    assert json.loads(power.out)["settings"]["constellation"] == "p.csv"
    assert "has no p.csv" in power.err
    np.save("x.npy", own.points[:2].repeat(8))  # These symbols show too little of it.
    cli("design x.npy -o out.npz --n 16 --theta-safe safe/2 --constellation p.csv")
    assert abs(np.load("out.npz")["theta"]).max() == pytest.approx(own.safe_angle / 2)
    line = f"{SHAPING} --trainer.max_steps 1 --model.learning_rate 1e-6 -o run --constellation"
    cli(f"{line} p.csv")
    torch.testing.assert_close(points_of("run").points, own.points, atol=1e-5, rtol=0)
    shutil.copy("p.csv", "moved.csv")
    cli(f"{line} moved.csv")
    shutil.copy("run/constellation.csv", "p.csv")
    assert "(data.constellations)" in cli(f"{line} p.csv", 2).err


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("I,Q\n1,0\n-1,0.5\n0,1\n", "p.csv holds no constellation: points has shape [3]"),
        ("I,Q\n1,1\n1,1\n", "must not all be the same"),
        ("I,Q\n1,1\n1,nan\n", "line 3"),
        ("1,2,3\n-4,5,6\n", "I and Q columns"),
    ],
)
def test_a_bad_file_of_points_is_refused(cli, text, cause):
    Path("p.csv").write_text(text)
    assert cause in cli("compare --constellation p.csv", 2).err


@pytest.mark.parametrize(
    "change",
    [
        lambda weights: weights.pop("points"),
        lambda weights: weights.pop("angles"),
        lambda weights: weights["angles"].fill_(math.nan),
        lambda weights: weights.update(points=weights["points"][:2]),
    ],
)
@pytest.mark.filterwarnings("ignore:the points' mean")
def test_a_damaged_receiver_is_refused(tmp_path, change):
    save_receiver(LearnedReceiver(ta.Constellation(), True, 0.1), path := tmp_path / "r")
    assert ta.load_receiver(path).informed
    weights, fields = RECEIVER.load(path)
    change(weights)
    RECEIVER.save(path, weights, **fields)
    with pytest.raises(ValueError, match="is a damaged receiver"):
        ta.load_receiver(path)


def test_a_run_validates_first_and_often_and_names_its_rivals(cli):
    line = f"train single {SMALL} --data.coverage.papr_weight 0"
    said = cli(f"{line} --trainer.max_steps 29 --model.learning_rate 1e-4 -o run").out
    steps = [event.step for event in EventAccumulator("run/logs").Reload().Scalars("val/objective")]
    assert min(steps) == 0
    assert len(set(steps)) >= 11
    rows = rows_of(said)
    assert said.startswith(f"Step 0 of 29: objective {rows['untrained'][0]:.4f}\n")
    assert rows["shipped"] < rows["trained"] <= rows["untrained"]
    assert "the shipped predictor is better" in said
    said = cli(
        f"{line} --trainer.max_steps 1 --model.definition predictor:3 --model.learning_rate 3"
    ).out
    assert "shipped predictor, 3 steps" in said
    assert "worse than the start" in said
    assert (
        "No shipped predictor"
        in cli(f"{line} --trainer.max_steps 1 --data.coverage.n 8 -o few").out
    )


@pytest.mark.parametrize("kind", ["Descent", "Enabling"])
def test_a_designer_that_calls_autograd_trains_and_is_compared(cli, kind):
    Path("descending.py").write_text(OWN)
    line = f"train single {SMALL} --trainer.max_steps 8 --model.definition descending.py:{kind}"
    rows = rows_of(cli(f"{line} -o run").out)
    assert rows["trained"] < rows["untrained"]
    line = f"compare --n 32 --blocks 99 --json --model descending.py:{kind} --designers"
    [row] = json.loads(cli(f"{line} run/predictor.safetensors").out)["designers"]
    assert row["objective"] == pytest.approx(rows["trained"][0], abs=0.05)
    assert row["backend"].startswith("in torch")


def test_the_validations_are_printed_beside_a_progress_bar(cli):
    said = cli(f"train single {SMALL} --trainer.max_steps 2 --trainer.enable_progress_bar true").out
    assert "Step 1 of 2: objective" in said


def test_a_broken_designer_fails_before_the_first_step(cli):
    Path("descending.py").write_text(OWN)
    assert "NaN" in cli(f"train single {SMALL} --model.definition descending.py:Broken", 2).err


def test_the_manuals_network_nears_the_solver(cli):
    root = Path(ta.__file__).parents[1]
    source = (root / "models" / "gradient_steps.py").read_text()
    assert len(source.splitlines()) <= 30
    assert source.partition("\n\n")[2] in (root / "docs" / "training.md").read_text()
    line = f"train gradient_steps {SMALL} --data.c1 {1 / 16} --data.pilots [5] -o run"
    line += " --data.coverage.papr_weight [0.4,0.6] --data.batch_symbols 1024"
    cli(f"{line} --model.learning_rate 0.03 --trainer.max_steps 60")
    line = f"compare --n 32 --c1 {1 / 16} --pilots 5 --blocks 300 --json --model gradient_steps"
    said = cli(f"{line} --designers run/predictor.safetensors solver").out
    own, solver = json.loads(said)["designers"]
    assert own["objective"] < 1.03 * solver["objective"]
