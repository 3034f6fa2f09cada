"""Each default is the same in Python and on the command line. --help may not load the library, so
they are written twice."""

import inspect
import json

import pytest
import torch

import torch_afdm as ta
from torch_afdm.cli.builders.designers import build_designers
from torch_afdm.cli.builders.link import build_channel, build_receiving
from torch_afdm.cli.builders.problem import build_problem
from torch_afdm.cli.flags.parsers import PARSERS
from torch_afdm.evaluation import Scene, compare, measure_ber, measure_cfar, measure_power
from torch_afdm.predictors import tuning

pytestmark = pytest.mark.slow

DESIGNING = ta.AFDM, ta.Problem, ta.NMLSSPG, ta.load_predictor
OWNERS = {
    "design": (ta.stream_aclr_db, *DESIGNING, ta.tune_for_limits, ta.map_axes),
    "compare": (compare, *DESIGNING),
    "ber": (measure_ber, ta.JakesChannel, ta.LDPC, *DESIGNING),
    "cfar": (measure_cfar, Scene, *DESIGNING),
    "power": (measure_power, ta.tune_for_limits, ta.JakesChannel, *DESIGNING),
    "export": (*DESIGNING, compare),
}
ARGUMENTS = {"code_blocks": "blocks", "search_doppler": "max_doppler"}
# Python has no default for these, or has objects, which the tests below compare.
NO_NUMBER = {"snr_db", "designers", "output", "precision", "constellation", "channel", "receiver"}


def flags(command, *words):
    with PARSERS[command]().read(["x.npy"] * (command == "design") + [*words]) as args:
        return args


@pytest.mark.parametrize("command", OWNERS)
def test_each_flag_with_a_default_has_that_of_its_argument(command):
    parameters = [
        p for owner in OWNERS[command] for p in inspect.signature(owner).parameters.values()
    ]
    args = flags(command)
    args = args.with_defaults(theta_safe=build_problem(args).theta_safe)
    hidden = {"input", "c1", *NO_NUMBER}
    # These commands have no objective of Python's to follow. Each takes the one that it measures.
    hidden |= {"papr_weight"} if command in ("ber", "cfar", "power") else set()
    # Python has several values where the command has one, and the limits raise the oversampling.
    hidden |= {"sidelobe_gain_db", "oversampling"} if command == "power" else set()
    if command == "power":  # There the first argument named blocks is the harness's.
        assert args.code_blocks == inspect.signature(ta.LDPC).parameters["blocks"].default
        hidden.add("code_blocks")
    given = {
        k: v for k, v in args.values.items() if k not in hidden and v is not None and v is not False
    }
    assert len(given) > 8
    for name, value in given.items():
        defaults = [p.default for p in parameters if p.name == ARGUMENTS.get(name, name)]
        defaults = [default for default in defaults if default is not inspect.Parameter.empty]
        if name == "device" and not defaults:
            defaults = [torch.get_default_device().type]
        if name == "train_blocks":  # In each command, as in the scene, 1 is no train.
            defaults = [Scene().blocks]
        assert (tuple(value) if isinstance(value, list) else value) == defaults[0], name


def test_each_name_gives_the_object_that_python_gives():
    afdm, problem = ta.AFDM(), ta.Problem(ta.AFDM())
    usual = {
        "solver": ta.NMLSSPG(problem),
        "predictor": ta.load_predictor(problem),
        # Python's own defaults are half of these. Released programs count on both, so they stay.
        "gps": ta.GPS(afdm, 8, problem=problem),
        "per-slot": ta.PerSlot(afdm, 16, problem=problem),
        "clip": ta.ClipAndFilter(afdm),
        "ace": ta.ActiveConstellationExtension(afdm),
        "otfs": ta.OTFS(),
        "single-carrier": ta.SingleCarrier(),
    }
    args, x = flags("compare", "--designers", *usual), ta.Constellation().sample(4, 64)
    for name, built in build_designers(args, build_problem(args)).items():
        assert torch.equal(built(x), usual[name](x)), name
    args = flags("ber", "--estimate", "--ibo-db", "0")
    channel = build_channel(args)
    assert channel.max_doppler == ta.JakesChannel().max_doppler
    estimator = ta.PilotEstimator(channel.max_delay, channel.max_doppler)
    assert repr(build_receiving(args)["estimator"]) == repr(estimator)
    assert repr(build_problem(args).pa) == repr(ta.RappPA())


@pytest.mark.parametrize("name", ["qpsk", "16qam", "64qam", "256qam", "32qam"])
@pytest.mark.filterwarnings("ignore:our table of 3GPP's EVM limits has no 32qam")
def test_each_command_gives_what_its_function_does(name, cli):
    afdm, plain, points = (
        ta.AFDM(),
        {"conventional": None},
        {"constellation": ta.Constellation(name)},
    )
    few = {"max_blocks": 20, **points}
    runs = {
        "compare --blocks 20": compare(ta.Problem(afdm), plain, blocks=20, **points),
        "ber --snr-db 9 --max-blocks 20": measure_ber(afdm, plain, [9], **few),
        "cfar --snr-db 0 --max-blocks 20": measure_cfar(afdm, plain, [0], **few),
        "power --blocks 128": measure_power(afdm, plain, ta.RappPA(), blocks=128, **points),
    }
    for line, result in runs.items():
        said = json.loads(cli(f"{line} --designers conventional --constellation {name} --json").out)
        assert said.get("points", said.get("designers")) == result.rows()
    evm = {"qpsk": 0.175, "16qam": 0.125, "256qam": 0.035}.get(name, 0.08)
    assert said["settings"]["evm"] == result.settings["evm"] == evm
    for key in ("aclr_db", "oversampling", "information", "receiver", "acf"):
        assert said["settings"][key] == result.settings[key]


def test_the_tuner_holds_64qam_to_its_own_evm_in_both(cli, monkeypatch):
    monkeypatch.setattr(tuning, "_SEARCHED", 2**13)
    monkeypatch.setattr(tuning, "_CHECKED", 2**15)
    afdm, pa, points = ta.AFDM(32), ta.RappPA(), {"constellation": ta.Constellation("64qam")}
    predictor = ta.load_predictor(ta.tune_for_limits(afdm, pa, offsets=True, **points))
    score = measure_power(afdm, {"it": predictor}, pa, blocks=2048, **points)["it"]
    line = "power --n 32 --constellation 64qam --designers predictor@offsets --blocks 2048 --json"
    [row] = json.loads(cli(line).out)["designers"]
    assert 0.075 < score.evm <= 0.08
    assert (row["evm"], row["power_db"]) == pytest.approx((score.evm, score.power_db), abs=1e-3)
