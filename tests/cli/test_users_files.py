"""No command replaces a file that its user did not name, or the default output of another run."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from safetensors.torch import save_file

from tests.blocks import qpsk
from tests.cli.folders import contents
from torch_afdm.evaluation import load_results, paper

pytestmark = pytest.mark.slow

PLAIN = "--designers conventional --n 16"
LINES = {
    "compare": f"compare {PLAIN} --blocks 9",
    "power": f"power {PLAIN} --blocks 128",
    "ber": f"ber {PLAIN} --snr-db 5 --max-blocks 9",
    "cfar": "cfar --designers conventional --snr-db 5 --max-blocks 9",
    "study": f"compare {PLAIN} --blocks 9 --seed 0 1",
}
TRAIN = "--trainer.max_steps 2 --data.validation_batches 1 --data.coverage.n 16 "
TRAIN += "--data.batch_symbols 64"


def users_file(name):
    """Write what a user might keep under a name."""
    (path := Path(name)).parent.mkdir(parents=True, exist_ok=True)
    if path.suffix in (".png", ".pdf"):
        Figure().savefig(path)
    elif path.suffix == ".safetensors":
        save_file({"weight": torch.ones(2)}, path)
    else:
        path.write_text(json.dumps({"my": "notes"}))
    return path


def is_refused(cli, line, name):
    users_file(name)
    before, said = contents(), cli(line, 2).err
    return f"{Path(name)} is no output of torch-afdm" in said and contents() == before


@pytest.fixture
def tiny_paper(monkeypatch):
    """Stand in for the measurements of reproduce, with its stored numbers."""
    stored = Path(__file__).parents[1] / "stored/release-4/paper/paper.json"

    def reproduce(effort, run, max_offset):
        result = load_results(stored)
        result.settings = {"quick": effort == paper.QUICK, "seed": run["seed"]}
        return result

    monkeypatch.setattr(paper, "reproduce", reproduce)


@pytest.mark.parametrize("command", LINES)
@pytest.mark.parametrize(
    ("output", "name"), [("fig1.pdf", "fig1.json"), ("fig1.tex", "fig1.csv"), ("fig1", "fig1.png")]
)
def test_a_harness_keeps_a_users_file_even_beside_its_own(command, output, name, cli):
    line = f"{LINES[command]} -o {output}"
    assert is_refused(cli, line, name)
    Path(name).unlink()
    cli(line)
    cli(line)
    assert is_refused(cli, line, name)


@pytest.mark.parametrize("command", ["compare", "ber", "study"])
def test_a_figure_that_is_named_is_replaced_and_another_is_no_obstacle(command, cli):
    named, other = users_file("fig1.pdf").read_bytes(), users_file("fig1.png").read_bytes()
    Path("fig1.json").touch()
    cli(f"{LINES[command]} -o fig1.pdf")
    assert Path("fig1.pdf").read_bytes() != named
    assert Path("fig1.png").read_bytes() == other


def test_saving_in_python_keeps_a_users_file_too(cli):
    cli(f"{LINES['compare']} -o run.tex")
    notes = users_file("fig1.json").read_text()
    with pytest.raises(FileExistsError, match=r"fig1\.json is no output"):
        load_results("run").save("fig1.pdf")
    assert Path("fig1.json").read_text() == notes


@pytest.mark.parametrize("name", ["paper.json", "ber.csv", "pd.png"])
def test_reproduce_keeps_a_users_file(name, cli, tiny_paper):
    assert is_refused(cli, "reproduce -o figures", f"figures/{name}")


@pytest.mark.parametrize(
    ("line", "other"),
    [
        (LINES["compare"], "--papr-weight 1"),
        (LINES["power"], "--aclr-db 25"),
        (LINES["ber"], "--seed 1"),
        (LINES["cfar"], "--carrier-hz 28e9"),
        (LINES["study"], "--papr-weight 1"),
        ("reproduce", "--quick"),
    ],
)
def test_two_runs_have_two_default_names_and_a_repeat_has_its_own(line, other, cli, tiny_paper):
    cli(line)
    first = contents()
    cli(f"{line} {other}")
    both = contents()
    assert len(both) == 2 * len(first)
    assert first.items() <= both.items()
    cli(line)
    assert contents().keys() == both.keys()


def test_the_same_flags_on_other_symbols_are_another_run(cli):
    for seed in (0, 1):
        np.save("x.npy", qpsk(9, 16, seed=seed))
        cli(f"compare {PLAIN} --symbols x.npy")
    assert len([*Path("results").glob("compare-*.json")]) == 2


def test_a_users_file_under_a_default_name_is_passed_by(cli):
    cli(LINES["compare"])
    [path] = Path("results").glob("*.json")
    notes = users_file(path).read_text()
    assert str(path) not in cli(LINES["compare"]).out
    assert path.read_text() == notes


def test_two_exports_have_two_default_names(cli):
    pytest.importorskip("onnxscript")
    said = [cli(f"export --n 16 --steps 1 --papr-weight {weight}").out for weight in (0, 1)]
    assert {text.split()[1] for text in said} == {f"{path}:" for path in Path().glob("*.onnx")}
    assert len(contents()) == 2


@pytest.mark.parametrize(("named", "other"), [("meta", "data"), ("data", "meta")])
def test_a_recording_keeps_a_users_half_of_its_pair(named, other, cli):
    np.save("x.npy", qpsk(2, 16))
    line = f"design x.npy --n 16 --max-iter 1 -o air.sigmf-{named}"
    assert is_refused(cli, line, f"air.sigmf-{other}")
    Path(f"air.sigmf-{other}").unlink()
    cli(line)
    cli(f"{line} --papr-weight 1")
    assert is_refused(cli, line, f"air.sigmf-{other}")


@pytest.mark.parametrize("overwrite", ["false", "true"])
@pytest.mark.parametrize(
    "name",
    [
        "predictor.safetensors",
        "last.safetensors",
        "resume.safetensors",
        "constellation.csv",
        "constellation.png",
        "logs/config.yaml",
        "logs/events.out.tfevents.1",
    ],
)
def test_training_keeps_a_users_file(name, overwrite, cli):
    line = f"train shaping {TRAIN} --model.learn [designer,constellation] --overwrite {overwrite}"
    assert is_refused(cli, f"{line} -o .", name)


def test_training_neither_deletes_nor_replaces_what_it_has_no_use_for(cli):
    for name in ("config.yaml", "run/constellation.csv", "run/receiver.safetensors"):
        users_file(name)
    before = contents()
    for _ in range(2):
        cli(f"train single {TRAIN} -o run --overwrite true --trainer.logger false")
    assert before.items() <= contents().items()
    assert "max_steps: 2" in Path("run/logs/config.yaml").read_text()


def test_a_predictor_outlives_the_state_of_its_run(cli):
    cli(f"train single {TRAIN}")
    Path("runs/single/resume.safetensors").unlink()
    before = contents()
    assert "cannot be resumed" in cli(f"train single {TRAIN} --seed_everything 1", 2).err
    assert contents() == before
