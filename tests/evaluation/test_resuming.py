"""Stored points are reused only while they still hold."""

import itertools

import numpy as np
import pytest
import torch

import torch_afdm as ta
from tests.blocks import gaussian, problem
from torch_afdm.evaluation import measure_ber, measure_cfar

pytestmark = pytest.mark.slow

AFDM = ta.AFDM()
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


def test_cfar_notices_an_edit_too(tmp_path):
    class Turn(torch.nn.Module):
        angles = (0.1,)

        def forward(self, x):
            return self.angles[0] * x.real

    measure_cfar(AFDM, {"it": Turn()}, [0], max_blocks=5, output=tmp_path / "run")
    Turn.angles = (0.2,)
    with pytest.raises(ValueError, match=r"other settings \(designers\)"):
        measure_cfar(AFDM, {"it": Turn()}, [0], max_blocks=5, output=tmp_path / "run")
