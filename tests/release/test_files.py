"""What each release wrote with its commands opens whole, and its runs go on."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import torch_afdm as ta
from tests.blocks import qpsk
from tests.release import files
from torch_afdm.evaluation import load_results, measure_ber

pytestmark = pytest.mark.slow

STORED = Path(__file__).parents[1] / "stored"
LINES = files.LINES | files.SECOND | files.THIRD
RESULTS = sorted(f"{path.parent.name}/{path.stem}" for path in STORED.glob("release-[123]/*.json"))
SWEEPS = [name for name in RESULTS if name.split("/")[1].startswith(("ber", "cfar"))]
# The default predictor was another one in the first release.
CORRECTED = {"release-1/ber": "default predictor", "release-1/cfar": "default predictor"}
CORRECTED["release-2/ber-rivals"] = "replay was overconfident"
CORRECTED["release-2/ber-estimated"] = "refinements were overconfident"
CORRECTED["release-3/ber-estimated"] = "refinements were overconfident"
CORRECTED["release-3/ber-offsets"] = "outward moves of constellation extension"
TILTED = [f"release-3/{name}" for name in ("ber-offsets", "compare", "power", "power-offsets")]


@pytest.mark.parametrize("name", RESULTS)
def test_results_open_whole(name, recwarn):
    content, result = json.loads((STORED / f"{name}.json").read_text()), load_results(STORED / name)
    per_block = name in ("release-1/compare", "release-2/compare")
    faults = ["own ratio"] * per_block + ["link of ace"] * (name == "release-3/ber-offsets")
    faults += ["a design's own tilt"] * (name in TILTED)
    assert all(fault in str(w.message) for fault, w in zip(faults, recwarn, strict=True))
    stored = content.get("points") or content["designers"]
    assert all(old.items() <= new.items() for old, new in zip(stored, result.rows(), strict=True))
    assert content["settings"].items() <= result.settings.items()
    assert result.as_dict().get("tradeoff", []) == content.get("tradeoff", [])
    assert all(row["designer"] in str(result) for row in stored)
    assert result.figure().axes
    # Saved again, it must not pass for the work of this release.
    assert result.as_dict()["format_version"] == content["format_version"]


def test_the_papers_numbers_open_as_the_dictionary_that_they_were():
    content, result = json.loads((path := STORED / "paper-2.json").read_text()), load_results(path)
    assert result == {name: content[name] for name in ("papr", "pacf", "pareto", "ber", "pd")}
    assert result.as_dict() == content
    assert len(result.figure().axes) == 8  # The file lacks the lines of the others.
    assert "solver, pi/8 & $" in result.latex()


@pytest.mark.parametrize("name", SWEEPS)
def test_sweeps_go_on(name, cli):
    original = Path(shutil.copy(STORED / f"{name}.json", "old.json")).read_bytes()
    shutil.copytree(STORED / "release-3/shaping", "shaping")
    line = LINES[name.split("/")[1]]
    by_default = b'"predictor' in original and "--checkpoint" not in line
    named = "--checkpoint no_moves" if by_default and "release-1" not in name else ""
    said = cli(f"{line} {named} -o old").err
    if name in CORRECTED:
        assert CORRECTED[name] in said
        assert Path(f"old.v{name[8]}.json").read_bytes() == original
        return
    assert "reused 1 of 1" in said or "reused 2 of 2" in said
    assert ("version 1, which cannot be checked" in said) == ("release-1" in name)
    # A predictor of any depth computes its weights, and another processor rounds those apart.
    changed = re.findall(r"(\S+) has other attributes", said)
    assert all(part.startswith("designers.predictor") for part in changed)
    assert Path("old.json").read_bytes() == original


def test_a_coded_sweep_of_sionnas_decoder_has_todays_counts_and_takes_more_snrs(cli):
    stored = load_results(shutil.copy(STORED / "release-3/ber-coded.json", "old.json"))
    snrs = " ".join(f"{snr:g}" for snr in {point.snr_db for point in stored.points})
    line = f"{LINES['ber-coded']} --checkpoint no_moves --snr-db {snrs} 7"
    assert "reused" in cli(f"{line} -o old").err
    cli(f"{line} -o new")
    old, new = (load_results(name).curve("predictor@offsets", "bler") for name in ("old", "new"))
    assert old == new
    assert len(old) == len(stored.curve("predictor@offsets", "bler")) + 1


def test_points_hold_where_only_the_table_of_evms_is_measured_again(cli):
    content = json.loads((STORED / "release-3/ber-offsets.json").read_text())
    content["points"] = [point for point in content["points"] if point["designer"] != "ace"]
    del content["settings"]["designers"]["ace"], content["amplifier"]["ace"]
    del content["probes"]["designers.ace"]
    Path("old.json").write_text(json.dumps(content))
    line = LINES["ber-offsets"].replace(" ace", "")
    assert "reused 1 of 1" in cli(f"{line} --checkpoint no_moves -o old").err
    assert load_results("old").rows() == content["points"]


@pytest.mark.filterwarnings("ignore:the equalizer behind the EVM")
def test_a_net_gain_without_its_side_information_is_named(tmp_path):
    content = json.loads((STORED / "release-3/power.json").read_text())
    name = content["designers"][-1]["designer"]
    content["settings"]["designers"][name] = "GPS 0123456789abcdef"
    (tmp_path / "old.json").write_text(json.dumps(content))
    with pytest.warns(UserWarning, match=f"the link of {name} is outdated"):
        load_results(tmp_path / "old.json")


@pytest.mark.parametrize("name", ["release-2/ber", "release-3/cfar", "release-3/ber-coded"])
def test_points_of_an_earlier_default_predictor_are_not_mixed_with_todays(name, cli):
    original = Path(shutil.copy(STORED / f"{name}.json", "old.json")).read_bytes()
    said = cli(f"{LINES[name.split('/')[1]]} -o old").err
    assert "another one (--checkpoint finds it by no_moves)" in said
    assert "reused 1 of 1" not in said
    assert Path(f"old.v{name[8]}.json").read_bytes() == original


@pytest.mark.parametrize("receiving", ["", "--code-rate 3/4"])
def test_the_third_releases_llrs_beyond_the_safe_angle_are_measured_again(receiving, cli):
    """Without a code or a named receiver, the nearest point was taken, and that still holds."""
    stored = STORED / f"unsafe{'-coded' * bool(receiving)}-3.json"
    original = Path(shutil.copy(stored, "old.json")).read_bytes()
    line = "ber --constellation 16qam --papr-weight 0.5 --channel awgn --designers predictor"
    line += " --checkpoint no_moves"
    said = cli(f"{line} --snr-db 60 --max-blocks 300 {receiving} -o old").err
    assert ("beyond the safe angle" in said) == ("reused 1 of 1" not in said) == bool(receiving)
    assert Path("old.v3.json" if receiving else "old.json").read_bytes() == original
    assert load_results(stored).points[0].events > 0
    assert (load_results("old").points[0].events == 0) == bool(receiving)


def test_the_third_releases_codewords_in_a_deep_fade_are_measured_again(cli):
    stored = STORED / "faded-coded-3.json"
    original = Path(shutil.copy(stored, "old.json")).read_bytes()
    line = "ber --n 128 --constellation 64qam --empty 56:71 --code-rate 3/4 --snr-db 60"
    assert "in a deep fade" in cli(f"{line} --designers conventional --max-blocks 1000 -o old").err
    assert Path("old.v3.json").read_bytes() == original
    assert load_results("old").points[0].events < load_results(stored).points[0].events


def test_the_third_releases_untrained_designer_goes_on_under_its_new_label(cli):
    before = load_results(shutil.copy(STORED / "untrained-3.json", "old.json")).points
    line = "ber --model unrolled --designers conventional predictor --max-blocks 20 -o old"
    assert "reused 1 of 2" in cli(f"{line} --snr-db 5 6").err
    curve = load_results("old").curve("predictor (unrolled, untrained)")
    assert [point.snr_db for point in curve] == [5, 6]
    assert curve[0].events == before[1].events


@pytest.mark.parametrize("release", [1, 2, 3])
def test_an_old_sweep_takes_more_points_but_no_other_solver(release, cli):
    shutil.copy(STORED / f"release-{release}/ber-solver.json", "old.json")
    line, before = f"{LINES['ber-solver']} -o old", load_results("old").points
    assert "other settings (designers)" in cli(f"{line} --max-iter 19", 2).err
    cli(f"{line} --snr-db 5 6")
    assert load_results("old").points[:2] == before
    cli(f"{line} -o new")
    fresh = [point.rate for point in load_results("new").points]
    assert fresh == pytest.approx([point.rate for point in before], rel=5e-3)


@pytest.mark.parametrize(
    ("name", "line", "cause"),
    [
        ("crowded", "cfar --delays 10 10 --dopplers 0 1 --rcs 1 0", "one peak could count for two"),
        ("gaps", "ber --designers single-carrier --empty 24:39", "fell on a rival's samples"),
        ("ofdm", "ber --designers ofdm --empty 24:39", "OFDM in a frame"),
        ("comb", "ber --pilots 0:8:63 --known-pilots --estimate", "pilots that have no guards"),
    ],
)
def test_the_second_releases_wrong_points_are_measured_again(name, line, cause, cli):
    original = Path(shutil.copy(STORED / f"{name}-2.json", "old.json")).read_bytes()
    command, _, flags = line.partition(" ")
    line = f"{command} --snr-db 20 --max-blocks 20 --designers conventional {flags} -o old"
    assert cause in cli(line).err
    assert Path("old.v2.json").read_bytes() == original
    assert "reused" in (said := cli(line).err)
    assert cause not in said


def test_the_second_releases_power_with_a_frame_opens_with_a_warning():
    with pytest.warns(UserWarning, match="ignored any frame: run power again"):
        assert "data on 12 of 16" in load_results(STORED / "framed-power-2.json").table()


def test_points_that_skipped_a_layers_forward_are_measured_again(tmp_path):
    class Silent(ta.PerturbedAFDM):
        def forward(self, x):
            return 0 * super().forward(x)

    path = Path(shutil.copy(STORED / "silent-2.json", tmp_path))
    assert load_results(path).points[0].events == 0
    designers = {"it": Silent(ta.NMLSSPG(ta.Problem(ta.AFDM()), 1))}
    with pytest.warns(UserWarning, match="not reused, since the link skipped the layer's forward"):
        sweep = measure_ber(ta.AFDM(), designers, [60], max_blocks=20, output=path)
    assert sweep.points[0].rate == pytest.approx(0.5, abs=0.05)
    assert path.with_suffix(".v2.json").read_bytes() == (STORED / "silent-2.json").read_bytes()


@pytest.mark.parametrize("release", [1, 2, 3])
def test_training_goes_on_with_its_targets_and_ends_on_its_checkpoint(release, cli):
    folder = STORED / f"release-{release}"
    Path("scratch").mkdir()
    shutil.copy(folder / "resume.safetensors", "scratch")
    targets = Path(shutil.copy(folder / "targets.safetensors", ".")).read_bytes()
    assert ("format version 1" in cli(f"{files.TRAIN} -o scratch").err) == (release == 1)
    old, new = (load_file(at / "predictor.safetensors") for at in (folder, Path("scratch")))
    torch.testing.assert_close(new, old, atol=0, rtol=0)
    assert Path("targets.safetensors").read_bytes() == targets
    problem = ta.Problem(ta.AFDM(32), papr_weight=1.0)
    assert ta.load_predictor(problem, folder / "predictor.safetensors").output.isfinite().all()


def test_a_run_with_offsets_goes_on_with_its_targets(cli):
    stored = Path(shutil.copytree(STORED / "release-3/offsets", "offsets"))
    old, targets = load_file(stored / "predictor.safetensors"), stored / "targets.safetensors"
    old, before = {name: weights.clone() for name, weights in old.items()}, targets.read_bytes()
    (stored / "predictor.safetensors").unlink()
    cli(f"{files.TRAIN} {files.OFFSETS} --data.targets offsets/targets.safetensors -o offsets")
    torch.testing.assert_close(load_file(stored / "predictor.safetensors"), old, atol=0, rtol=0)
    assert targets.read_bytes() == before


def test_a_run_with_a_receiver_goes_on_and_ends_on_its_files(cli):
    stored = STORED / "release-3/shaping"
    Path("run").mkdir()
    shutil.copy(stored / "resume.safetensors", "run")
    cli(f"{files.SHAPING} -o run")
    assert Path("run/constellation.csv").read_text() == (stored / "constellation.csv").read_text()
    old, new = (load_file(at / "receiver.safetensors") for at in (stored, Path("run")))
    torch.testing.assert_close(new, old, atol=0, rtol=0)


def test_an_export_gives_the_offsets_of_todays_predictor():
    runtime = pytest.importorskip("onnxruntime")
    session, x = runtime.InferenceSession(STORED / "release-3/offsets/predictor.onnx"), qpsk(9, 16)
    [offsets] = session.run(["offsets"], {"iq": torch.view_as_real(x).numpy()})
    predictor = ta.load_predictor(ta.Problem(ta.AFDM(16), max_offset=0.2), "offsets", steps=2)
    np.testing.assert_allclose(offsets @ [1, 1j], predictor(x).detach(), atol=1e-4)


def test_the_first_export_gives_the_rotations_of_its_checkpoint():
    runtime, folder = pytest.importorskip("onnxruntime"), STORED / "release-1"
    session, x = runtime.InferenceSession(folder / "predictor.onnx"), qpsk(9, 32)
    [theta] = session.run(["theta"], {"iq": torch.view_as_real(x).numpy()})
    problem = ta.Problem(ta.AFDM(32), papr_weight=1.0)
    predictor = ta.load_predictor(problem, folder / "predictor.safetensors")
    np.testing.assert_allclose(theta, predictor(x).detach(), atol=1e-4)


@pytest.mark.parametrize("folder", ["release-1", "release-2", "release-3", "release-3/offsets"])
def test_a_design_is_written_as_it_was(folder, cli):
    release, _, offsets = folder.partition("/")
    shutil.copy(STORED / release / "symbols.npy", ".")
    cli(f"{files.DESIGN} {files.OFFSETS if offsets else ''} -o design.npz")
    with np.load(STORED / folder / "design.npz") as old, np.load("design.npz") as new:
        for name in {*old} - {"settings"}:
            np.testing.assert_allclose(new[name], old[name], atol=1e-9)
        was, now = (json.loads(str(design["settings"])) for design in (old, new))
        assert was.items() <= now.items()
