"""Flags, labels and warnings say what is really run."""

import json
import re
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import torch
import yaml

import torch_afdm as ta
from tests.blocks import problem, qpsk
from torch_afdm.cli.flags.parsers import PARSERS
from torch_afdm.predictors.definition import build_designer, read_definition

pytestmark = pytest.mark.slow

TRAIN = "train single --data.coverage.n 16 --data.validation_batches 1 --trainer.max_steps 1"
OPERANDS = {"design": ["x.npy"], "show": ["x.json"]}


def numeric_flags(command):
    for name, action in PARSERS[command]()._flags.items():
        if re.search(r"\b(int|float)\b", str(getattr(action, "_typehint", ""))):
            yield name


@pytest.mark.filterwarnings("ignore:.* has no effect")
@pytest.mark.parametrize("command", PARSERS)
def test_no_flag_and_no_config_value_is_read_in_base_60(command, tmp_path):
    names = list(numeric_flags(command))
    assert names
    for name in names:
        for text in ("1:6", "1:06.5", "-1:30"):
            (config := tmp_path / "c.yaml").write_text(f"{name}: {text}")
            for words in ([f"--{name}={text}"], ["--config", str(config)]):
                try:
                    with PARSERS[command]().read(OPERANDS.get(command, []) + words) as args:
                        # It is a range; or a flag that takes text refuses it later.
                        assert args[name] == text
                        assert args.varied.get(name, [1])[0] in (1, -1)
                except ValueError as error:
                    assert name.replace("_", "-") in str(error).replace("_", "-")
    assert yaml.safe_load("1:6") == 66  # Others' YAML stays as it is.


def test_nor_in_training_and_definitions(cli):
    assert "--ibo-db must be a number, but is '1:6'" in cli("export --ibo-db 1:6", 2).err
    Path("recipe.yaml").write_text("model:\n  snr_db: 1:6")
    for line in (
        "train recipe.yaml",
        "train --model.snr_db 1:6",
        "train --data.coverage.ibo_db 1:6",
    ):
        assert "1:6" in cli(line, 2).err
    Path("d.yaml").write_text("class_path: a.B\ninit_args: {lags: 1:8, width: 010}")
    assert read_definition("d.yaml")[0]["init_args"] == {"lags": "1:8", "width": 10}


def test_a_leading_zero_is_not_octal(cli):
    Path("c.yaml").write_text("n: 020\nibo_db: -010")
    said = cli("compare --config c.yaml --blocks 012 --designers conventional --json").out
    assert {"n": 20, "ibo_db": -10, "blocks": 12}.items() <= json.loads(said)["settings"].items()


@pytest.mark.parametrize(
    ("command", "config", "words"),
    [
        ("ber", "snr_db: 0:5:20\ndesigners: solver", "--snr-db 0 5 10 15 20 --designers solver"),
        ("ber", "snr_db: 7\ndesigners: clip ofdm", "--snr-db 7 --designers clip ofdm"),
        ("ber", "snr_db: 7\nreceivers: ep\ndelays: 1", "--snr-db 7 --receivers ep --delays 1"),
        ("ber", "ebno_db: 3\npowers_db: 0:-3:-6", "--ebno-db 3 --powers-db 0 -3 -6"),
        ("cfar", "snr_db: 0\ndopplers: 0:1\nlags: 1:4", "--snr-db 0 --dopplers 0 1 --lags 1:4"),
        ("cfar", "snr_db: 0\nmeasured_pfa: 3e-1", "--snr-db 0 --measured-pfa 0.3"),
    ],
)
def test_one_value_or_a_range_in_a_config_stands_for_a_list(command, config, words, cli):
    Path("c.yaml").write_text(config)
    line = f"{command} --max-blocks 5 --json"
    read, typed = cli(f"{line} --config c.yaml -o read"), cli(f"{line} {words} -o typed")
    assert json.loads(read.out)["points"] == json.loads(typed.out)["points"]


def test_and_in_a_recipe(cli):
    Path("r.yaml").write_text(
        "model: {learn: designer}\ndata: {constellations: 8psk, pilots: 0:8:15, empty: 3}"
    )
    cli(f"{TRAIN} --config r.yaml -o read")
    cli(f"{TRAIN} --constellation 8psk --data.pilots [0,8] --data.empty [3] -o typed")
    read, typed = (
        ta.load_predictor(problem(16), f"{k}/predictor.safetensors") for k in ("read", "typed")
    )
    assert torch.equal(read.output, typed.output)


def objectives(said):
    return {row["designer"]: row["objective"] for row in json.loads(said.out)["designers"]}


def test_one_run_compares_our_predictor_with_a_users_own(cli):
    task, x = problem(), qpsk(50, 64)
    np.save("x.npy", x)
    own = build_designer("gradient_steps", task)
    ta.save_predictor(own, "mine.safetensors")
    line = "compare --symbols x.npy --no-curves --json --model gradient_steps --designers predictor"
    said = cli(f"{line} mine.safetensors")
    with torch.no_grad():
        ours, theirs = (float(task(x, one(x)).mean()) for one in (ta.load_predictor(task), own))
    assert objectives(said) == pytest.approx({"predictor": ours, "mine": theirs})
    assert "warning" not in said.err
    said = cli(f"{line} --checkpoint mine.safetensors")
    assert objectives(said) == pytest.approx({"predictor": theirs})
    ta.save_predictor(ta.UnrolledPredictor(task), "built-in.safetensors")
    said = cli(f"{line} built-in.safetensors")
    assert objectives(said)["predictor"] == pytest.approx(ours)
    assert "--model has no effect" in said.err
    assert [*objectives(cli(line))] == ["predictor (gradient_steps, untrained)"]


@pytest.mark.parametrize(
    "line",
    [
        "compare --blocks 4 --designers",
        "ber --snr-db 5 --max-blocks 4 --designers",
        "cfar --snr-db 5 --max-blocks 4 --designers",
        "power --blocks 128 --evm 0.9 --designers",
        "design x.npy -o y.npz --method",
    ],
)
def test_an_untrained_designer_says_so_in_its_label(line, cli):
    np.save("x.npy", qpsk(2, 64))
    Path("mine.yaml").write_text("class_path: torch_afdm.UnrolledPredictor\ninit_args: {steps: 1}")
    Path("ours.yaml").write_text("class_path: torch_afdm.load_predictor\ninit_args: {steps: 2}")
    assert "mine.yaml+solver:1 (untrained)" in cli(f"{line} mine.yaml+solver:1").out
    assert "untrained" not in cli(f"{line} ours.yaml").out


def test_a_users_designer_is_constructed_once(cli, monkeypatch):
    built = Mock(wraps=build_designer)
    monkeypatch.setattr("torch_afdm.cli.builders.designers.build_designer", built)
    assert "untrained" in cli("compare --blocks 4 --model unrolled --designers predictor").out
    assert built.call_count == 1


@pytest.mark.parametrize(
    ("designers", "warned"),
    [
        ("solver:1@offsets:0.6", ["max_offset is 0.6 for solver:1@offsets:0.6,"]),
        ("solver:1@offsets:0.1 conventional clip gps", []),
        ("solver:1@offsets:0.1 solver:1 solver:2", ["22.5 degrees for solver:1, solver:2,"]),
        ("solver:1@rotations --max-offset 0.1", ["22.5 degrees for solver:1@rotations,"]),
    ],
)
@pytest.mark.parametrize("blocks", ["--blocks 4 --constellation 16qam", "--symbols x.npy"])
def test_compare_warns_of_each_designers_own_bounds(designers, warned, blocks, cli):
    np.save("x.npy", ta.Constellation("16qam").points.repeat(8).view(2, 64))
    lines = cli(f"compare {blocks} --designers {designers}").err.splitlines()
    lines = [line.replace("--max-offset", "max_offset") for line in lines if "will err" in line]
    assert all(text in line for text, line in zip(warned, lines, strict=True))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--n 4096 --train-blocks 4096", "needs too much memory"),
        ("--measured-pfa 1e-320", "is too much work"),
        ("--measured-pfa 1e-15", "is too much work"),
        ("--measured-pfa 1e-15 --max-blocks 900000000000000", "is too much work"),
    ],
)
def test_a_radar_that_cannot_be_run_is_refused_before_any_trial(flags, cause, cli, monkeypatch):
    monkeypatch.delattr("torch_afdm.evaluation.measures.trials.Trials.maps")
    said = cli(f"cfar {flags}", 2).err
    assert cause in said
    assert "--max-blocks" not in said


def test_the_rate_that_a_refusal_names_is_allowed(cli):
    rate = re.search(r"Take (\S+) or more", cli("cfar --measured-pfa 1e-15", 2).err)[1]
    assert "raise --max-blocks to" in cli(f"cfar --measured-pfa {rate}", 2).err


def test_a_lack_of_memory_is_named(cli, monkeypatch):
    monkeypatch.setattr(
        "torch_afdm.cli.commands.cfar.run", lambda _: torch.empty(2**60, dtype=bool)
    )
    assert "too large for the memory" in cli("cfar", 2, traceback=True).err


@pytest.mark.parametrize(("rate", "blocks", "bits"), [("1/3", 98, 4182), ("0.333", 99, 4224)])
def test_a_long_code_of_rate_one_third_runs(rate, blocks, bits, cli):
    line = "ber --channel awgn --designers conventional --snr-db 3 --max-blocks 100 --json"
    said = json.loads(cli(f"{line} --code-rate {rate} --code-blocks {blocks}").out)
    assert (said["settings"]["code"]["message_bits"], said["points"][0]["events"]) == (bits, 0)


@pytest.mark.parametrize(
    ("rate", "blocks", "runs"),
    [(0.3, 99, True), (0.3, 100, False), (0.25, 120, True), (0.25, 121, False)],
)
def test_below_that_rate_the_sizes_are_those_that_the_help_states(rate, blocks, runs, cli):
    line = "ber --designers conventional --snr-db 9 --max-blocks 121"
    said = cli(f"{line} --code-rate {rate} --code-blocks {blocks}", 0 if runs else 2)
    assert ("at most 3,824, or 3,840 up to rate 1/4" in said.err) != runs
