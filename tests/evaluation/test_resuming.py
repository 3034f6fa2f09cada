"""Stored points are reused only while they still hold."""

import itertools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_afdm as ta
from tests.blocks import gaussian, problem
from torch_afdm.evaluation import measure_ber, measure_cfar

pytestmark = pytest.mark.slow

AFDM, PLAIN, STORED = ta.AFDM(), {"plain": None}, Path(__file__).parents[1] / "stored"
CELL = """
import torch, torch_afdm as ta
class Mine(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.angles = [0.01]
    def forward(self, x):
        return self.angles[0] * x.real + 1e-3 * torch.rand(x.shape)
def pa(s):
    return s / (1 + 0.1 * s.abs())
class Channel:
    def __call__(self, batch, generator):
        return ta.JakesChannel(speed_kmh=50)(batch, generator)
"""


def notices(caught):
    return [warning.message for warning in caught if warning.category is UserWarning]


def run_cell(source, output, snr_db=(10,)):
    """Measure with stages that have no source file, as in a notebook."""
    names = {"__name__": "__main__"}
    exec(source, names)
    stages = {"pa": names["pa"], "channel": names["Channel"]()}
    return measure_ber(
        AFDM, {"it": names["Mine"]()}, snr_db, max_blocks=50, output=output, **stages
    )


@pytest.mark.parametrize(
    ("old", "new", "setting"),
    [
        ("x.real", "x.imag", "designers"),
        ("[0.01]", "[0.9]", "designers"),
        ("    def __init__", "    side_information_bits = 1\n    def __init__", "designers"),
        ("0.1 *", "0.11 *", "pa"),
        ("=50", "=60", "channel"),
    ],
)
def test_an_edited_stage_is_noticed(old, new, setting, tmp_path):
    edited = CELL.replace(old, new)
    first = run_cell(CELL, tmp_path / "named")
    with pytest.raises(ValueError, match=rf"other settings \({setting}\)"):
        run_cell(edited, tmp_path / "named")
    assert run_cell(CELL, tmp_path / "named").points == first.points
    sweeps = [run_cell(source, tmp_path / "{id}") for source in (CELL, edited, edited, CELL)]
    assert [sweep.reused for sweep in sweeps] == [0, 0, 1, 1]
    assert sweeps[0].path == sweeps[3].path != sweeps[1].path


def test_the_same_behaviour_is_reused_and_counted(tmp_path, caplog, recwarn):
    run_cell(CELL, tmp_path / "run", [0, 5])
    sweep = run_cell(CELL.replace("0.1 * s.abs()", "s.abs() / 10"), tmp_path / "run", [0, 5, 10])
    assert (sweep.reused, notices(recwarn)) == (2, [])
    assert "reused 2 of 3 points" in caplog.text


def test_what_a_probe_cannot_vouch_for_is_named(tmp_path):
    calls = itertools.count(2)

    def drifting(s):
        return s * next(calls)

    rarely = ta.NMLSSPG(problem(), 2)
    settings = {"pa": drifting, "max_blocks": 5, "output": tmp_path / "run"}
    measure_ber(AFDM, {"it": rarely}, [0], **settings)
    with pytest.warns(UserWarning, match="it has other attributes.*pa answers differently"):
        measure_ber(AFDM, {"it": ta.NMLSSPG(problem(), 2, max_backtracks=29)}, [0], **settings)


def test_captures_are_known_by_content(cli):
    u = gaussian(1000).numpy()
    np.save("in.npy", u)
    line = "ber --pa-input in.npy --pa-output out.npy --ibo-db 20 --designers conventional"
    reused = []
    for bend in (0.01, 0.01, 0.02):
        np.save("out.npy", u * (1 - bend * abs(u) ** 2))
        reused.append("reused 1 of 1" in cli(f"{line} --snr-db 5 --max-blocks 9").err)
    assert reused == [False, True, False]


def test_version_1_goes_on_and_stays_marked(tmp_path):
    path = Path(shutil.copy(STORED / "ber-1.json", tmp_path))
    stored = json.loads(path.read_text())
    for snr_db, reused in (([3], 1), ([3, 6], 1), ([3, 6], 2)):
        with pytest.warns(UserWarning, match="version 1, which cannot be checked"):
            sweep = measure_ber(AFDM, PLAIN, snr_db, max_blocks=10, output=path)
        assert (sweep.reused, sweep.as_dict()["points"][:1]) == (reused, stored["points"])
        assert (json.loads(path.read_text()) == stored) == (len(snr_db) == 1)
    with pytest.raises(ValueError, match=r"other settings \(channel\)"):
        measure_ber(
            AFDM,
            PLAIN,
            [3],
            channel=None,
            max_blocks=10,
            output=shutil.copy(STORED / "ber-1.json", path),
        )
    path.write_text(json.dumps(stored | {"format_version": 99}))
    with pytest.raises(ValueError, match="format version 99"):
        measure_ber(AFDM, PLAIN, [3], max_blocks=10, output=path)


def test_version_2_is_reused_without_a_warning(tmp_path, recwarn):
    path, pa = shutil.copy(STORED / "ber-2.json", tmp_path), ta.RappPA(3.0)
    sweep = measure_ber(AFDM, PLAIN, [3], pa=pa, max_blocks=10, output=path)
    assert (sweep.reused, notices(recwarn)) == (1, [])


@pytest.mark.parametrize(
    ("name", "line", "cause"),
    [
        ("odd", "cfar --n 63 --snr-db 20 --max-blocks 50 --designers conventional", "prefix"),
        ("long", "ber --n 4096 --snr-db 10 --designers conventional", "too few blocks"),
        ("pilots", "ber --snr-db 5 --max-blocks 50 --designers gps --pilots 8", "baselines"),
    ],
)
def test_points_that_a_fault_made_wrong_are_measured_again(cli, name, line, cause):
    original = (STORED / f"{name}-1.json").read_bytes()
    Path("old.json").write_bytes(original)
    again, fresh = (cli(f"{line} --json -o {output}") for output in ("old", "fresh"))
    assert cause in again.err
    assert again.out == fresh.out
    assert Path("old.v1.json").read_bytes() == original


def test_version_1_is_not_trusted_for_an_amplifier_in_other_units(tmp_path):
    path, pa = shutil.copy(STORED / "units-1.json", tmp_path), ta.RappPA(nominal_power=4.0)
    with pytest.warns(UserWarning, match="not reused, since nominal_power"):
        assert not measure_ber(AFDM, PLAIN, [3], pa=pa, max_blocks=10, output=path).reused


def test_cfar_notices_an_edit_too(tmp_path):
    class Turn(torch.nn.Module):
        angles = (0.1,)

        def forward(self, x):
            return self.angles[0] * x.real

    measure_cfar(AFDM, {"it": Turn()}, [0], max_blocks=5, output=tmp_path / "run")
    Turn.angles = (0.2,)
    with pytest.raises(ValueError, match=r"other settings \(designers\)"):
        measure_cfar(AFDM, {"it": Turn()}, [0], max_blocks=5, output=tmp_path / "run")
