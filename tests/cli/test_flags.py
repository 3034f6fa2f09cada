"""Every flag of every command has an effect or gets a word, and errors name it."""

import json
import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import torch_afdm as ta
from tests.blocks import ONE_DEPTH, gaussian, qpsk
from tests.cli.spellings import spellings_of
from torch_afdm.cli.main import COMMANDS, main
from torch_afdm.evaluation import load_results

pytestmark = pytest.mark.slow

STORED = Path(__file__).parents[1] / "stored"
QUICK = "--n 32 --designers solver --backend torch --max-iter 2"
BASES = {
    "ber": f"ber {QUICK} --snr-db 5 --max-blocks 40 --json",
    "cfar": f"cfar {QUICK} --snr-db 0 --max-blocks 40 --delays 4 9 --training 4 --pfa 0.01 --json",
    "compare": f"compare {QUICK} --blocks 20 --json",
    "power": f"power {QUICK} --blocks 128 --json",
    "design": "design x.npy -o o.npz --n 32 --backend torch --method solver",
    "export": "export --n 32",
    "reproduce": "reproduce",
    "show": "show result.json",
    "train": "train single --data.coverage.n 16 --data.batch_symbols 64 --trainer.max_steps 2 "
    "--data.validation_batches 1 --data.teacher_iterations 1 --overwrite true",
}
PREDICTOR = "--designers predictor"
PA, CAPTURES = "--ibo-db 9 --distortion-weight 0.3", "--pa-input in.npy --pa-output out.npy"
# For each flag, a value that is not its default, and the flags beside which it must count.
CASES = {
    "--n": ("16", "--designers conventional"),
    "--c1": ("0.03125", "--ibo-db 3 --oversampling 3"),
    "--c2": ("0.3", ""),
    "--roll-off": ("0.3", "--ibo-db 3 --oversampling 4"),
    "--acf": ("aperiodic", "--papr-weight 0.5"),
    "--pilots": ("3 7", ""),
    "--known-pilots": ("", "--pilots 3 7"),
    "--empty": ("5:9", ""),
    "--reserved": ("3 7 16", ""),
    "--embedded-pilot": ("", ""),
    "--max-delay": ("1", "--embedded-pilot"),
    "--max-doppler": ("1.5", "--estimate --ber 5"),
    "--constellation": ("bpsk", "--theta-safe safe/4"),
    "--theta-safe": ("0.1", ""),
    "--max-offset": ("0.1", ""),
    "--papr-weight": ("0.2", ""),
    "--mu": ("2", "--papr-weight 0.9"),
    "--lags": ("1:4", "--papr-weight 0.1"),
    "--lag-weights": ("1:31", "--papr-weight 0.1"),
    "--zone-dopplers": ("1", "--papr-weight 0.1"),
    "--oversampling": ("3", "--papr-weight 0.9"),
    "--distortion-weight": ("0.5", "--ibo-db 3"),
    "--leakage-weight": ("0.5", "--ibo-db 3 --oversampling 4"),
    "--ibo-db": ("3", PA),
    "--backoff-db": ("2", PA),
    "--dpd": ("", "--ibo-db 3 --distortion-weight 0.3"),
    "--pa-input": ("in2.npy", f"{PA} {CAPTURES}"),
    "--pa-output": ("out2.npy", f"{PA} {CAPTURES}"),
    "--designers": ("gps:2", ""),
    "--method": ("gps:2", ""),
    "--checkpoint": (str(ONE_DEPTH), PREDICTOR),
    "--steps": ("2", PREDICTOR),
    "--model": ("unrolled", PREDICTOR),
    "--max-iter": ("1", ""),
    "--last-iterate": ("", "--max-iter 6"),
    "--backend": ("numba", ""),
    "--channel": ("awgn", ""),
    "--delay-spread-ns": ("900", "--channel eva"),
    "--carrier-hz": ("3e10", ""),
    "--spacing-hz": ("3e3", "--output-oversampling 1"),
    "--speed-kmh": ("9000", ""),
    "--delays": ("1 5", ""),
    "--powers-db": ("0 -9 -9", ""),
    "--prefix": ("12", "--train-blocks 2 --output-oversampling 1"),
    "--receivers": ("ep", "--ber 5"),
    "--receiver": ("ep", ""),
    "--estimate": ("", "--ber 5"),
    "--snr-db": ("7", ""),
    "--code-rate": ("1/2", ""),
    "--code-blocks": ("2", "--code-rate 0.5 --bler 0.2"),
    "--bler": ("0.3", "--code-rate 0.5"),
    "--target-rate": ("0.1", "sweep.json"),
    "--measure": ("pfa", "radar.json"),
    "--against": ("pfa", "radar.json"),
    "--ebno-db": ("7", "--snr-db 0:5:25"),
    "--target-errors": ("1000000", "--max-blocks 2100 --snr-db -9"),
    "--max-blocks": ("30", ""),
    "--rcs": ("1 0.1", ""),
    "--dopplers": ("0.5 1", "--papr-weight 0.1"),
    "--pfa": ("0.1", ""),
    "--measured-pfa": ("0.05", ""),
    "--training": ("2", ""),
    "--guard": ("0", ""),
    "--detector": ("os", ""),
    "--train-blocks": ("2", "--designers solver@train --train-blocks 4 --papr-weight 0.1"),
    "--taper": ("chebwin:60", ""),
    "--search-delay": ("12", ""),
    "--regularisation": ("0.1", ""),
    "--search-doppler": ("1", ""),
    "--blocks": ("130", ""),
    "--symbols": ("x.npy", ""),
    "--variable": ("b", "two.npz --variable a"),
    "--layout": ("columns", "x.npy"),
    "--iq": ("planes", "real.npy --iq interleaved"),
    "--ber": ("5", ""),
    "--pd": ("5", ""),
    "--no-curves": ("", PREDICTOR),
    "--aclr-db": ("30", ""),
    "--evm": ("0.3", ""),
    "--sidelobe-gain-db": ("1", "--aclr-db 35"),
    "--information": ("0.5", ""),
    "--output-oversampling": ("2", ""),
    "--window": ("3", "--output-oversampling 2"),
    "--occupancy": ("0.7", "--output-oversampling 2 --window 2"),
    "--precision": ("double", ""),
    "--format": ("svg", ""),
    "--panel": ("spectra", "--output f.pdf"),
    "--width-in": ("5", "--output f.pdf"),
    "--quick": ("", ""),
    "--seed": ("3", ""),
    "--output": ("other.mat", ""),
}
BITS, OWN = '--model.stages [{"bits":1}]', "--data.coverage.n 32 --data.symbols"
AMPLIFIED = "--data.coverage.distortion_weight 0.5 --data.coverage.ibo_db 9"
MEASURED = f"{AMPLIFIED} --data.pa_input in.npy --data.pa_output out.npy"
TRAINING = {
    "--seed_everything": ("3", ""),
    "--model.definition": ("direct", ""),
    "--model.stages": ('[{"imitation":1}]', ""),
    "--model.learning_rate": ("0.1", ""),
    "--model.warm_share": ("1", ""),
    "--model.warm_iterations": ("1", "--model.warm_share 1"),
    "--model.snr_db": ("5", BITS),
    "--model.start_from": (str(ONE_DEPTH), ""),
    "--model.receiver": ("ep", BITS),
    "--model.channel": ("awgn", BITS),
    "--model.learn": ("[constellation]", BITS),
    "--model.through_designer": ("true", f"{BITS} --model.learn [constellation]"),
    "--data.symbols": ("x.npy", "--data.coverage.n 32"),
    "--data.layout": ("columns", f"{OWN} x.npy"),
    "--data.variable": ("b", f"{OWN} two.npz --data.variable a"),
    "--data.iq": ("planes", f"{OWN} real.npy --data.iq interleaved"),
    "--data.pa_input": ("in2.npy", MEASURED),
    "--data.pa_output": ("out2.npy", MEASURED),
    "--data.coverage.n": ("20", ""),
    "--data.coverage.theta_safe": ("0.1", ""),
    "--data.coverage.max_offset": ("0.1", ""),
    "--data.coverage.papr_weight": ("0.1", ""),
    "--data.coverage.mu": ("2", ""),
    "--data.coverage.distortion_weight": ("0.5", ""),
    "--data.coverage.ibo_db": ("3", AMPLIFIED),
    "--data.coverage.acf": ("aperiodic", ""),
    "--data.coverage.oversampling": ("2", ""),
    "--data.coverage.lag_weights": ("true", ""),
    "--data.coverage.pa": ("any", AMPLIFIED),
    "--data.coverage.leakage_weight": ("0.5", "--data.coverage.oversampling 3"),
    "--data.coverage.doppler": ("1", ""),
    "--data.coverage.train_blocks": ("2", ""),
    "--data.constellations": ("[bpsk]", ""),
    "--data.c1": ("0.0625", ""),
    "--data.c2": ("0.3", ""),
    "--data.roll_off": ("0.3", "--data.coverage.oversampling 2"),
    "--data.batch_symbols": ("32", ""),
    "--data.paper_share": ("1", "--data.coverage.mu [5,40]"),
    "--data.validation_batches": ("2", ""),
    "--data.teacher_iterations": ("3", ""),
    "--data.targets": ("t.safetensors", "--data.coverage.papr_weight 1 --data.target_blocks 8"),
    "--data.target_blocks": (
        "9",
        "--data.coverage.papr_weight 1 --data.target_blocks 8 --data.targets t",
    ),
    "--data.seed": ("3", ""),
    "--data.irregular_share": ("1", ""),
    "--data.pilots": ("[3]", ""),
    "--data.empty": ("[3]", ""),
    "--data.reserved": ("[3]", ""),
    "--data.coverage.reserved": ("0.2", ""),
    "--data.embedded_pilot": ("[0,0]", ""),
    "--output": ("other", ""),
}
# Other tests show these: they change how a run is shown, where it runs, or how it resumes.
ELSEWHERE = {"--help", "--json", "--device", "--save_every", "--overwrite", "--config"}


def flags_of(command):
    """Return one spelling of each flag, without the groups of train, which only hold files."""
    spellings = {flag for flag in spellings_of(command) if flag.startswith("--")}
    groups = {"--model", "--data", "--data.coverage", "--trainer"} if command == "train" else set()
    twins = {f for f in spellings if "_" in f and f.replace("_", "-") in spellings} | {"--snr"}
    return sorted(f for f in spellings - groups - twins if not f.endswith((".help", "+")))


@pytest.fixture
def outcome(cli, monkeypatch, capsys):
    """Return what a line makes, without the settings that it merely repeats, and what it says.

    Searches, drawings and exports are replaced by quick functions of all that they are given.
    """
    made = []

    def tune(afdm, pa, aclr_db, evm, sidelobe_gain_db, constellation, frame, designer, **settings):
        made.append(repr((aclr_db, evm, sidelobe_gain_db, constellation, frame and frame.pilots)))
        settings = {"theta_safe": 0.05} | settings
        if settings.pop("offsets"):
            settings.setdefault("max_offset", 0.05)
        return ta.Problem(afdm, pa=pa.at_backoff(6.0), leakage_weight=0.3, **settings)

    def export(predictor, path):
        x = predictor.problem.engine.region.clear(qpsk(4, predictor.problem.n))
        path.write_text(repr(predictor(x).tolist()))
        made.append(path.read_text())

    def reproduce(*settings):
        made.append(repr(settings))
        result = load_results(STORED / "paper-2.json")
        result.lines = {name: {} for name in ("papr", "papr_4x", "pacf")}
        return result

    def figure(panels, width_in=None, titled=True):
        made.append(([panel.title for panel in panels], width_in))
        return SimpleNamespace(savefig=lambda path, **_: path.touch())

    for name, stand_in in {
        "cli.builders.tuning.tune_for_limits": tune,
        "cli.commands.export.export_onnx": export,
        "cli.commands.reproduce.figure_of": figure,
        "training.pictures.figure_of": figure,
        "evaluation.paper.reproduce": reproduce,
        "evaluation.results.base.figure_of": figure,
        "evaluation.running.components._PROBE_SYMBOLS": 512,
        "evaluation.measures.delivery.first_crossing": lambda *_: 5.0,
        "link.sender._TRIAL_SYMBOLS": 128,
        "cli.commands.compare.STEPS": (2, 3),
    }.items():
        monkeypatch.setattr(f"torch_afdm.{name}", stand_in)
    monkeypatch.setattr("torch_afdm.training.module.TensorBoardLogger", type(None))  # No pictures.
    u = gaussian(2, 600).numpy()
    inputs = {
        "x": qpsk(32, 32),
        "flat": qpsk(64),
        "real": torch.view_as_real(qpsk(3, 32)).flatten(1),
    }
    inputs |= {f"data{count}": qpsk(3 * count * 32) for count in (3, 13, 27, 29, 30)}
    inputs |= {"in": u[0], "in2": u[0] + 0.1 * u[1], "out": u[0] / (1 + 0.1 * abs(u[0]))}
    for name, values in (inputs | {"out2": u[0] / (1 + 0.2 * abs(u[0]))}).items():
        np.save(name, values)
    np.savez("two.npz", a=qpsk(5, 32), b=qpsk(5, 32, seed=1))
    shutil.copy(STORED / "release-2" / "power.json", "result.json")
    shutil.copy(STORED / "release-2" / "ber.json", "sweep.json")
    shutil.copy(STORED / "release-2" / "cfar.json", "radar.json")
    kept, known = set(Path().iterdir()), {}

    def run(line):
        if line not in known:
            made.clear()
            capsys.readouterr()
            status, (out, err) = main(line.split()), capsys.readouterr()
            files = sorted(p for p in Path().rglob("*") if p not in kept and "logs" not in p.parts)
            printed = (
                out if line.startswith(("train", "show")) else re.findall("The stream .*", out)
            )
            results = [contents(path) for path in files], repr(made), printed
            for path in set(Path().iterdir()) - kept:
                shutil.rmtree(path) if path.is_dir() else path.unlink()
            known[line] = None if status else results, err
        return known[line]

    return run


def contents(path):
    name = re.sub("-[0-9a-f]{8}", "", str(path))
    if path.suffix == ".json":
        found = json.loads(path.read_text()) | {"settings": None}
        return name, re.sub(r"'microseconds': [\d.e+-]+", "", repr(found))
    if path.suffix == ".npz":
        with np.load(path) as arrays:
            return name, [arrays[key].tobytes() for key in arrays if key != "settings"]
    if path.name == "constellation.csv":
        return name, path.read_text()
    if path.name == "predictor.safetensors":
        return name, [weights.tolist() for weights in load_file(path).values()]
    return name


def with_flags(command, words, known):
    """Add to a command's usual line those of some words that it has a flag for."""
    line = BASES[command]
    if command == "design":
        words = words.replace("--designers", "--method")
    if words.endswith(".json"):
        line = line.replace("result.json", words)
    if re.match(r"\w+\.np", words):
        source, _, words = words.partition(" ")
        line = line.replace("x.npy", source) + f" --symbols {source}" * (command == "compare")
    parts = re.findall(r"--[a-z][\w.-]*(?: (?!--)\S+)*", words)
    return " ".join([line, *(part for part in parts if part.split()[0] in known)])


# Where a command needs more beside a flag, for it to count.
MORE = {
    ("design", "--n"): "flat.npy",
    ("design", "--constellation"): "--aclr-db 35",
    # These streams hold whole blocks, and the data alone of as many frames.
    ("design", "--known-pilots"): "data30.npy",
    ("design", "--empty"): "data27.npy",
    ("design", "--reserved"): "data29.npy",
    ("design", "--embedded-pilot"): "data3.npy",
    ("design", "--max-delay"): "data13.npy",
    ("design", "--max-doppler"): "data3.npy",
    ("power", "--papr-weight"): "--designers gps:2",
    ("power", "--mu"): "--designers gps:2 --papr-weight 0.5",
}
# These never count, and say so.
NEVER = {("ber", "--prefix"), ("export", "--known-pilots")}
NEVER |= {("power", f"--{name}") for name in ("backoff-db", "distortion-weight", "leakage-weight")}
# Without an estimator, the largest Doppler is only checked against c1.
NEVER |= {(command, "--max-doppler") for command in ("cfar", "power", "design", "export")}


WRITTEN = {"--output", "--data.targets"}
# What these change depends on the draws, and shows only in a longer run.
BY_CHANCE = {"--target-errors", "--last-iterate"}


def cases(command):
    """Yield each flag, its value, and the command's line alone and with all that the flag needs."""
    known, table = flags_of(command), TRAINING if command == "train" else CASES
    assert set(known) <= table.keys() | ELSEWHERE
    for flag in (flag for flag in known if flag not in ELSEWHERE):
        value, context = table[flag]
        value = "other.svg" if (command, flag) == ("show", "--output") else value
        context = f"{MORE.get((command, flag), '')} {context}".strip()
        if command == "power":  # Its limits set the weights.
            context = context.replace(" --distortion-weight 0.3", "")
        if command == "export" and flag != "--model":  # It then warns of problems beyond its own.
            context += " --checkpoint any_depth"
        yield flag, value, with_flags(command, "", known), with_flags(command, context, known)


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_has_an_effect_or_gets_a_word(command, outcome):
    faults = []
    for flag, value, alone, complete in cases(command):
        for line in [complete] if flag in BY_CHANCE else dict.fromkeys([alone, complete]):
            (before, _), (after, said) = outcome(line), outcome(f"{line} {flag} {value}")
            idle, counts = f"{flag} has no effect" in said, (command, flag) not in NEVER
            if after is None:
                wrong = line == complete and counts
            else:  # The warning is given if, and only if, it is true.
                wrong = idle != (after == before) or (idle and line == complete and counts)
            faults += [f"{line} {flag} {value}: {said}"] * wrong
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize("command", COMMANDS)
def test_an_error_names_the_flag(command, outcome):
    faults = []
    for flag, value, _, line in cases(command):
        numeric = re.fullmatch(r"[-\d.e :]+", value)
        for bad in (
            ["nan", "-1000"] if numeric else ["nonsense"] * bool(value and flag not in WRITTEN)
        ):
            made, said = outcome(f"{line} {flag} {bad}")
            error = "" if made else said.splitlines()[-1]
            named = flag in error or (not numeric and bad in error)
            faults += [f"{flag} {bad}: {error}"] * (not named and (not made or bad != "-1000"))
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize(
    ("line", "flag", "meant"),
    [
        ("ber --channel eva --delays 0 5", "--delays", "--channel is jakes"),
        ("ber --dopplers 0 1 2", "--dopplers", "--speed-kmh"),
        ("ber --max_delay=9", "--max_delay", "--estimate"),
        ("ber --lags 1:8", "--lags", "--papr-weight"),
        ("power --papr-weight 0", "--papr-weight", "--sidelobe-gain-db"),
        ("power --papr-weight 1", "--papr-weight", "--sidelobe-gain-db"),
        ("power --oversampling 1", "--oversampling", "take 4"),
        ("power --checkpoint any_depth", "--checkpoint", "--designers"),
        ("design --sidelobe-gain-db 3", "--sidelobe-gain-db", "--aclr-db"),
        ("ber --config lags.yaml", "--lags", "--papr-weight"),
    ],
)
def test_the_warning_names_the_flag_that_was_meant(line, flag, meant, outcome):
    Path("lags.yaml").write_text("lags: [1:8]\nsteps: null\nmu: 20.0\nlast_iterate: false")
    command, _, rest = line.partition(" ")
    made, said = outcome(f"{BASES[command]} {rest}")
    [warning] = [row for row in said.splitlines() if "warning" in row]
    assert made
    assert re.search(f"warning: {flag} has no effect .*{meant}", warning)


@pytest.mark.parametrize("command", ["ber", "cfar", "compare", "power", "design"])
def test_a_printed_config_changes_nothing_and_gets_no_warning(command, outcome, capsys):
    line = BASES[command] + " --aclr-db 35" * (command == "design")
    usual, warned = outcome(line)
    with pytest.raises(SystemExit):
        main([*line.split(), "--print_config"])
    Path("c.yaml").write_text(capsys.readouterr().out)
    made, said = outcome(f"{command}{' x.npy' * (command == 'design')} --config c.yaml")
    assert [part for part in made[0] if part != "c.yaml"] == usual[0]
    # The stand-in for the search misses the limits.
    assert said.count("warning") == said.count("miss the limits") == warned.count("miss the limits")


def test_the_help_of_power_states_its_real_defaults(cli, capsys):
    with pytest.raises(SystemExit):
        main(["power", "--help"])
    entries = re.split(r" (?=--[a-z-]+ [A-Z_]{2,})", " ".join(capsys.readouterr().out.split()))
    helps = {entry.split()[0]: entry for entry in entries}
    used = json.loads(cli("power --n 16 --blocks 128 --designers conventional --json").out)
    for flag in ("--oversampling", "--aclr-db"):
        value = used["settings"][flag[2:].replace("-", "_")]
        assert f"{value:g} if unset" in helps[flag]
    assert not [flag for flag in ("--oversampling", "--theta-safe") if "default" in helps[flag]]
    assert "linear" not in helps["--ibo-db"]
