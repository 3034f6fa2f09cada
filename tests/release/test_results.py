"""The results of releases 0.1 to 0.3 open whole, name their faults, and stay as they are."""

import json
import shutil
import warnings
from pathlib import Path

import pytest

import torch_afdm as ta
from tests.release import files
from torch_afdm.evaluation import load_results, measure_ber

STORED = Path(__file__).parents[1] / "stored"
OTHERS = {"checkpoint-1", "paper-2", "sweeps-3/identities"}
PATTERNS = "*.json", "release-[123]/*.json", "sweeps-3/*.json"
FOUND = (path.relative_to(STORED) for pattern in PATTERNS for path in STORED.glob(pattern))
RESULTS = sorted({path.with_suffix("").as_posix() for path in FOUND} - OTHERS)
TILT, OWN = "a design's own tilt", "missed its forward or its theta"
PILOTS, ENERGY = "could move the frame's pilots", "changes a block's energy"
# All other files are sound, and open without a word.
FAULTS = {
    "comb-2": ["estimator was overconfident"],
    "crowded-2": ["one peak could count for two"],
    "faded-coded-3": ["in a deep fade"],
    "framed-power-2": ["ignored any frame"],
    "gaps-2": ["fell on a rival's samples"],
    "long-1": ["too few blocks"],
    "odd-1": ["prefix to be cyclic"],
    "ofdm-2": ["OFDM in a frame"],
    "pilots-1": ["gps ignored the objective"],
    "silent-2": [OWN],
    "units-1": ["nominal_power"],
    "unsafe-coded-3": ["safe angle or beyond"],
    "release-1/ber-named": ["gps:4, per-slot ignored the objective"],
    "release-1/compare": ["each block's own ratio"],
    "release-2/ber-estimated": ["estimator was overconfident"],
    "release-2/ber-rivals": ["replay was overconfident"],
    "release-2/compare": ["each block's own ratio"],
    "release-3/ber-estimated": ["estimator was overconfident"],
    "release-3/ber-offsets": [TILT, "outward moves of ace"],
    "release-3/compare": [TILT],
    "release-3/power": [TILT],
    "release-3/power-offsets": [TILT],
    "sweeps-3/compare": [PILOTS],
    "sweeps-3/energy-7a825294": [OWN, ENERGY],
    "sweeps-3/equalizer-1a14c994": ["your own equalizer"],
    "sweeps-3/loud-3ec7ba37": [OWN, ENERGY],
    "sweeps-3/pieces-e3e0712e": [OWN],
    "sweeps-3/pilots-46f058eb": [PILOTS],
    "sweeps-3/spared-c54e7ead": [PILOTS],  # Its bounds froze them, which the file cannot tell.
}


def opened(path):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return load_results(path), [str(warning.message) for warning in caught]


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_opens_whole_and_names_its_faults_even_when_saved_again(name, tmp_path):
    content = json.loads((STORED / f"{name}.json").read_text())
    opened(STORED / name)[0].save(tmp_path / "again.tex")
    assert json.loads((tmp_path / "again.json").read_text())["format_version"] == 5
    for path in (STORED / name, tmp_path / "again"):
        result, said = opened(path)
        assert all(fault in text for fault, text in zip(FAULTS.get(name, []), said, strict=True))
        stored = content.get("points") or content["designers"]
        assert all(a.items() <= b.items() for a, b in zip(stored, result.rows(), strict=True))
        assert content["settings"].items() <= result.settings.items()
        assert result.as_dict().get("tradeoff", []) == content.get("tradeoff", [])
        assert all(row["designer"] in str(result) for row in stored)
    assert result.figure().axes


@pytest.mark.parametrize(
    ("name", "change", "fault"),
    [
        ("release-3/power", {"designers": {"mine": "GPS 01"}}, "gain of mine did not count"),
        ("ber-2", {"pa": "MemoryPolynomialPA(peak=4.0): MemoryPolynomialPA 01"}, "kept any drift"),
        ("ber-1", {"designers": {"plain": "Bounded 01"}}, "has side information, it was lost"),
        ("odd-1", {"scene": {"delays": [3], "dopplers": [1.0], "acf": "aperiodic"}}, "at rest"),
    ],
)
def test_the_faults_of_other_settings_are_named(name, change, fault, tmp_path):
    content = json.loads((STORED / f"{name}.json").read_text())
    content["settings"] |= change
    (tmp_path / "old.json").write_text(json.dumps(content))
    assert any(fault in text for text in opened(tmp_path / "old")[1])


def test_the_papers_numbers_open_as_the_dictionary_that_they_were():
    content, result = json.loads((path := STORED / "paper-2.json").read_text()), load_results(path)
    assert result == {name: content[name] for name in ("papr", "pacf", "pareto", "ber", "pd")}
    marks = {"format_version": 5, "measured_in_version": 2, "written_by": ta.__version__}
    assert result.as_dict() == content | marks
    assert len(result.figure().axes) == 8  # The file lacks the lines of the others.
    assert "solver, pi/8 & $" in result.latex()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ber-solver", "cfar-solver"])
@pytest.mark.parametrize("release", [1, 2, 3])
def test_a_sweep_is_kept_and_a_new_output_gives_its_points_again(release, name, cli):
    original = Path(shutil.copy(STORED / f"release-{release}/{name}.json", "old.json")).read_bytes()
    said = cli(f"{files.LINES[name]} -o old", 2).err
    assert f"version {release}, which is kept as it is: to go on, name another output" in said
    cli(f"{files.LINES[name]} -o new")
    with pytest.raises(FileExistsError, match="kept as it is"):
        load_results("new").save("old")
    assert Path("old.json").read_bytes() == original
    old, new = ([point.rate for point in load_results(one).points] for one in ("old", "new"))
    assert new == pytest.approx(old, rel=5e-3, abs=2e-4)


def test_a_default_name_passes_an_old_sweep_by(tmp_path):
    def run():
        return measure_ber(ta.AFDM(), {"plain": None}, [3], max_blocks=9, output=tmp_path / "{id}")

    old = Path(shutil.copy(STORED / "ber-2.json", run().path))
    second, third = run(), run()
    assert (second.reused, third.reused) == (0, 1)
    assert old != second.path == third.path
    assert old.read_bytes() == (STORED / "ber-2.json").read_bytes()
