"""Each file that release 0.4 wrote opens whole, and its runs go on."""

import csv
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import sigmf
import torch
from safetensors.torch import load_file

import torch_afdm as ta
from tests.blocks import qpsk
from tests.release.fourth import files
from torch_afdm.evaluation import load_results, measure_links
from torch_afdm.evaluation.results.files import to_json

pytestmark = pytest.mark.slow

STORED = Path(__file__).parents[1] / "stored" / "release-4"


def comparable(content):
    """Leave out our release, and the quantiles that a comparison takes anew."""
    return re.sub(
        r', "written_by": ".*?"|"papr_db": \[\[.*?\]\]|"ccdf": \[.*?\]',
        "",
        json.dumps(content, sort_keys=True),
    )


@pytest.mark.parametrize("name", [*files.RESULTS, "links", "paper/paper"])
def test_a_result_opens_whole(name):
    content, result = json.loads((STORED / f"{name}.json").read_text()), load_results(STORED / name)
    again = json.loads(to_json(result.as_dict() | result.curves()))
    assert comparable({name: again[name] for name in content}) == comparable(content)
    assert result.figure().axes


@pytest.mark.parametrize(
    "name", [name for name in files.RESULTS if "ber" in name or "cfar" in name]
)
def test_a_sweep_goes_on(name, cli):
    for ending in (".json", ".csv"):
        shutil.copy(STORED / f"{name}{ending}", ".")
    assert "reused" in cli(f"{files.RESULTS[name]} -o {name}").err
    assert load_results(name).rows() == load_results(STORED / name).rows()


def test_a_sweep_takes_more_points_beside_its_table_and_its_figure(tmp_path):
    for path in STORED.glob("links.*"):
        shutil.copy(path, tmp_path)
    sweep = measure_links(files.links(), ebno_db=[4, 6], max_blocks=50, output=tmp_path / "links")
    assert (sweep.reused, sweep.points[:2]) == (1, load_results(STORED / "links").points)
    with (tmp_path / "links.csv").open() as file:
        assert len(list(csv.DictReader(file))) == 4


def test_a_result_that_took_one_file_for_another_says_so():
    with pytest.warns(
        UserWarning, match=r"of the files named mine\.py, the first was used for all"
    ):
        first, second = load_results(STORED / "one-stem").points
    assert first.events == second.events


@pytest.mark.parametrize("name", files.RUNS)
def test_training_goes_on_and_ends_on_its_files(name, cli):
    folder = Path(shutil.copytree(STORED / name, name))
    weights = "receiver.safetensors" if name == "shaping" else "predictor.safetensors"
    (folder / weights).unlink()
    cli(f"{files.RUNS[name]} -o {name}")
    new, old = (load_file(at / weights) for at in (folder, STORED / name))
    torch.testing.assert_close(new, old, atol=0, rtol=0)
    kept = "constellation.csv" if name == "shaping" else "targets.safetensors"
    assert (folder / kept).read_bytes() == (STORED / name / kept).read_bytes()


@pytest.mark.parametrize("name", ["predictor", "last"])
@pytest.mark.parametrize(("run", "bound"), [("single", {}), ("moves", {"max_offset": 0.2})])
def test_a_checkpoint_loads_with_all_its_weights(run, bound, name):
    path = STORED / run / f"{name}.safetensors"
    predictor = ta.load_predictor(ta.Problem(ta.AFDM(32), papr_weight=1.0, **bound), path)
    torch.testing.assert_close(dict(predictor.named_parameters()), load_file(path), atol=0, rtol=0)


def test_a_learned_receiver_works_with_its_constellation(cli):
    shutil.copytree(STORED / "shaping", "run")
    line = "ber --n 32 --designers conventional --channel awgn --snr-db 30 --max-blocks 20 --json"
    own = "--constellation run/constellation.csv --receivers run/receiver.safetensors"
    [point] = json.loads(cli(f"{line} {own}").out)["points"]
    assert (point["events"], point["trials"]) == (0, 20 * 32 * 2)


def contents(path):
    """Return the arrays of a design or a recording, and its settings, by others' readers."""
    if "sigmf" in path.suffix:
        recording = sigmf.sigmffile.fromfile(path)
        fields = {k: v for k, v in recording.get_global_info().items() if k.startswith("afdm:")}
        return {"signal": recording.read_samples()}, fields
    stored = scipy.io.loadmat(path) if path.suffix == ".mat" else dict(np.load(path))
    settings = json.loads(stored.pop("settings").item())
    return {k: v for k, v in stored.items() if k[0] != "_" and k != "format_version"}, settings


@pytest.mark.parametrize("name", files.DESIGNS)
def test_a_design_is_written_as_it_was(name, cli):
    shutil.copy(STORED / "symbols.npy", ".")
    cli(f"{files.DESIGN} {files.DESIGNS[name]} -o {name}")
    (old, was), (new, now) = contents(STORED / "designs" / name), contents(Path(name))
    assert was == now
    assert old.keys() == new.keys()
    for key in old:
        np.testing.assert_allclose(new[key], old[key], atol=1e-6)


@pytest.mark.parametrize("name", files.EXPORTS)
def test_an_export_gives_what_todays_predictor_gives(name):
    session, x = pytest.importorskip("onnxruntime").InferenceSession(STORED / name), qpsk(9, 16)
    [found] = session.run(None, {"iq": torch.view_as_real(x).numpy()})
    theta = ta.load_predictor(ta.Problem(ta.AFDM(16), **files.EXPORTS[name]), steps=1)(x).detach()
    np.testing.assert_allclose(found @ [1, 1j] if theta.is_complex() else found, theta, atol=1e-4)
