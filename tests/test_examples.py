"""The scripts in train/ and examples/, and the code in the manual."""

import json
import re
import runpy
from pathlib import Path

import pytest
import torch

import torch_afdm as ta
from torch_afdm import evaluation
from torch_afdm.cli.main import COMMANDS

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text()
]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_in_the_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    snippets, names = (
        re.findall(r"```python\n(.*?)```", page.read_text(), re.S),
        {"__name__": "manual"},
    )
    assert snippets
    for snippet in snippets:
        exec(compile(snippet, page.name, "exec"), names)


def test_the_manuals_oscillator_has_its_offset_and_its_linewidth():
    [code] = re.findall(r"```python\n(.*?)```", (ROOT / "docs/impairments.md").read_text(), re.S)
    exec(code.partition("def impaired")[0], names := {})
    taps, still = (
        names["oscillator"](*impairments)((4000,), torch.Generator().manual_seed(1))
        for impairments in ((0.3, 0.1), (0, 0))
    )
    # A Lorentzian line of width w at an offset f has the correlation exp(j 2 pi f t - pi w t).
    turns, times = (taps / still)[..., 0], torch.arange(256) / 256
    correlation = (turns * turns[:, :1].conj()).mean(0)
    expected = ((2j * torch.pi * 0.3 - torch.pi * 0.1) * times).exp()
    assert (correlation - expected).abs().max() < 0.04


def test_the_manual_stays_short():
    pages = {ROOT / "README.md", ROOT / "models/README.md", *ROOT.glob("docs/*.md")}
    counted = pages - {ROOT / "docs/reference.md"}
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in counted) < 24_000


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text()
    listed = re.findall("`(.*?)`", "".join(re.findall(r"^\|.*?\|", text, re.M)))
    commands = [f"torch-afdm {name}" for name in COMMANDS]
    assert sorted(listed) == sorted([*ta.__all__, *evaluation.__all__, *commands])


@pytest.mark.parametrize("name", ["train", "layer", "compare", "radar"])
def test_a_tutorial_holds_the_output_of_one_whole_run(name):
    cells = json.loads((ROOT / "docs" / "tutorials" / f"{name}.ipynb").read_bytes())["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in code] == [k + 1 for k in range(len(code))]
    outputs = [output for cell in code for output in cell["outputs"]]
    assert any(output.get("name") == "stdout" for output in outputs)
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not [output for output in outputs if output["output_type"] == "error"]


def test_the_stream_holds_the_sources_symbols_with_low_peaks(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["stream.py", "500"])
    script = runpy.run_path(str(ROOT / "examples" / "stream.py"), run_name="__main__")
    assert re.search(r"500 blocks .* 1e-2: 5\.\d dB", capsys.readouterr().out)
    afdm, samples = ta.AFDM(), torch.from_numpy(script["samples"])
    blocks = afdm.remove_prefix(samples, script["PREFIX"])
    torch.testing.assert_close(afdm.add_prefix(blocks, script["PREFIX"]), samples)
    symbols = torch.stack([torch.from_numpy(x) for x in script["source"](500)])
    assert (afdm.demodulate(blocks) - symbols).norm(dim=-1).max() <= 0.2201 * 8


@pytest.mark.filterwarnings("ignore:theta_safe is")
def test_end_to_end_training_learns_the_points_alone():
    script = runpy.run_path(ROOT / "train" / "end_to_end.py")
    link = script["build"]()
    before = {name: weights.clone() for name, weights in link.named_parameters()}

    def judged():
        return script["cross_entropy"](link, 200, torch.Generator().manual_seed(1)).item()

    qam = judged()
    script["train"](link, 25)
    moved = [name for name, w in link.named_parameters() if not torch.equal(w, before[name])]
    assert moved == ["constellation.coordinates"]
    assert judged() < qam - 0.01


@pytest.mark.slow
def test_a_receiver_of_ones_own_trains_with_an_estimated_channel_and_runs_in_ber(cli, monkeypatch):
    monkeypatch.setattr("torch_afdm.link.sender._TRIAL_SYMBOLS", 1024)
    script = runpy.run_path(path := ROOT / "train" / "own_receiver.py")
    with torch.random.fork_rng():
        own = script["train"](30)
    assert script["evaluate"](own, 64) < 1.3 * script["evaluate"](ta.MMSEReceiver(), 64)
    line = re.search(r"torch-afdm (ber .*)", script["__doc__"], re.S)[1].replace("15 20 25", "20")
    words = [word.replace("train/own_receiver.py", str(path)) for word in line.split()]
    mmse, trained = json.loads(cli([*words, "--max-blocks", "64", "--json"]).out)["points"]
    assert 0 < trained["rate"] < 1.2 * mmse["rate"]


def test_coded_link_through_sionna(sionna):
    script = runpy.run_path(ROOT / "train" / "sionna_coded.py")
    problem = ta.Problem(ta.AFDM(script["N"]), pa=ta.RappPA(), distortion_weight=1.0)
    with torch.random.fork_rng():
        errors = [
            script["block_errors"](ta.load_predictor(problem), snr, 20) for snr in (-5.0, 40.0)
        ]
    assert errors[0] == 20
    assert errors[1] <= 1


def test_our_channel_applies_taps_as_sionna_does(sionna):
    taps = runpy.run_path(ROOT / "train" / "sionna_coded.py")["tdl_taps"](2).cpu()
    n, count = taps.shape[1:]
    signal = torch.randn(
        2, count - 1 + n, dtype=torch.complex64, generator=torch.Generator().manual_seed(0)
    )
    theirs = sionna.channel.ApplyTimeChannel(signal.shape[-1], count, device="cpu")
    padded = torch.nn.functional.pad(taps, (0, 0, count - 1, count - 1))
    expected = theirs(signal[:, None, None], padded[:, None, None, None, None])[:, 0, 0]
    torch.testing.assert_close(
        ta.apply_channel(signal, taps, count - 1), expected[:, count - 1 :][:, :n]
    )
